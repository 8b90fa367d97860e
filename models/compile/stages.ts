// The circuit of one stage, which is a layer or the head, for one step. A client and a worker both derive its steps from
// the model's shapes and ranges. The client places them, and the job carries the levels that it chose.
import { SMALL_BOOTSTRAP } from '../../he/bootstrap/shared-keys.js';
import type { Target } from '../../he/evaluator.js';
import type { Variable } from '../../he/linear/plain-tensor.js';
import type { Params } from '../../he/params.js';
import type { Placements, Step, TensorCircuit } from '../../tensor/circuit/step.js';
import { tabulate, type Constant, type Store } from '../../tensor/constant.js';
import type { Value } from '../../tensor/lowering/builder.js';
import { Lowering, type Output, type Precision } from '../../tensor/lowering/lowering.js';
import { Operations, Factored } from '../../tensor/operations.js';
import type { Layout } from '../../tensor/packing/layout.js';
import { withAxis } from '../../tensor/shape.js';
import type { Cache } from '../blocks/blocks.js';
import type { RowScaling } from '../blocks/norms.js';
import { tableFor, type Span } from '../blocks/positions.js';
import { FamilyStage } from '../families/index.js';
import type { ModelConfig } from '../files/config.js';
import { CACHE_KEYS, countWeights, FACTOR, outlineOf, STATE } from '../files/outline.js';
import { CACHE_LEVEL, streamLevels } from './levels.js';
import type { ModelRanges } from '../files/ranges.js';
import { entryScaling, MAX_REFRESHED_CONTRAST, scaledResiduals } from './row-scaling.js';
import { formOf } from './step-form.js';

export interface CalibratedModel extends Store {
  readonly config: ModelConfig;
  readonly ranges: ModelRanges;
  /** For a gateway, which merges the alarms: see steep-checks.ts. */
  readonly steep?: boolean;
}

/** What a stage starts from. */
export interface StageInput {
  readonly stage: number;
  /** Absent where the client encrypts the embeddings. */
  readonly state?: Target;
  /** The keys and values of a public prefix, while the cache holds nothing else. */
  readonly prefix?: Cache<Constant>;
  readonly placements?: Placements;
}

/** Inputs: the stream, then any keys and values. Outputs: the stream, the keys and the values, or else the logits. */
export interface Stage {
  readonly circuit: TensorCircuit & { readonly placements: Placements };
  /** Of the first output. */
  readonly layout: Layout;
  readonly output: Target;
  /** How many inputs and outputs the stream is: the state, and perhaps a norm's factor. */
  readonly stream: Record<'inputs' | 'outputs', number>;
  /** If the circuit serves every step of a form (step-form.ts): the one that it runs next. */
  readonly running?: Variable<Span>;
}

/**
 * Each further bit costs levels, and so bootstraps. Errors grow from layer to layer, so a deep model needs more.
 * scripts/models/decoder-check.ts measures what these leave of the logits.
 */
function precisionOf({ layers }: ModelConfig): Precision {
  const more = layers > SHALLOW_LAYERS ? 2 : 0;
  return { functions: 10 + more, roots: 12 + more, softmax: 10 + more, contrast: MAX_REFRESHED_CONTRAST };
}

export const SHALLOW_LAYERS = 8;
/** Up to so many rows, a small model's bootstraps take the keys that its tokens' scores have anyway. */
const FEW_ROWS = 32;
/** Each squaring doubles the noise. In one layer of GPT-2 the peaks are 110 apart, and some lengths get no more bits. */
const LEAST_SOFTMAX_BITS = 9;
/** What the scores' bootstrap adds, as a share of their range: at least twice its standard deviation. */
const SCORE_NOISE = 2 ** -19;
/** Encoded, a weight takes 16 bytes for each of about 12 primes, so the 3 GB of the cache hold about this many. */
const MANY_WEIGHTS = 16e6;

export const forWideScores = (step: Step): Step =>
  step.kind === 'softmax' ? { ...step, leastBits: LEAST_SOFTMAX_BITS, scoreNoise: step.width * SCORE_NOISE } : step;

export function stageOf(params: Params, model: CalibratedModel, step: Span, input: StageInput): Stage {
  const { config } = model;
  const form = formOf(params, config, step, input.prefix !== undefined);
  const span: Span = form ? { past: form.end - 1, tokens: 1, gaps: step.gaps, running: { value: step } } : step;
  const { stage: index, state } = input;
  const calibrated = span.past === 0 ? model.ranges.first : model.ranges.later;
  const scalingAt = (stage: number): RowScaling =>
    entryScaling(outlineOf(config).stages[stage], calibrated[stage].choices);
  const { ranges, choices } = calibrated[index];
  const stage = new FamilyStage(config, index, model);
  const next = stage.isHead ? 'none' : scalingAt(index + 1);
  const precision = { ...precisionOf(config), exact: scaledResiduals(outlineOf(config).stages[index], choices, next) };
  const lowering = new Lowering(params, ranges, precision, countWeights(config) > MANY_WEIGHTS);
  lowering.byDiagonals = true;
  if (form) lowering.placing = { first: form.first, mask: rowMask(span) };
  const t = new Operations(lowering);
  const shape = [span.tokens, span.gaps.length, config.width];
  const fewSizes = config.width <= SMALL_BOOTSTRAP && span.tokens * span.gaps.length > FEW_ROWS;
  const levels = streamLevels(params, shape, fewSizes);

  const x = new Factored(lowering.input({ key: STATE, shape, level: state?.level, scale: state?.scale }));
  const factorPort = { key: FACTOR, shape: withAxis(shape, 2, 1), within: shape, level: levels.factor };
  const factor = scalingAt(index) === 'reused' ? new Factored(lowering.input(factorPort)) : undefined;
  const handed: Output[] = [];
  const kept: Output[] = [];
  if (stage.isHead) {
    const last = span.tokens > 1 ? t.slice(x, 0, span.tokens - 1, 1) : x;
    handed.push({ value: t.valueOf(stage.run(t, { x: last, span, choices }).x), level: 0 });
  } else {
    const earlier = input.prefix ?? cacheInputs(lowering, config, span);
    const result = stage.run(t, { x, factor, span, choices, earlier });
    const level = next === 'none' ? levels.state : levels.scaledState;
    handed.push({ value: lowering.inRowMajor(t.valueOf(result.x)), level });
    if (next === 'reused') {
      handed.push({ value: lowering.inRowMajor(t.valueOf(result.factor!), shape), level: levels.factor });
    }
    const caches = result.cache ? [result.cache.keys, result.cache.values] : [];
    kept.push(...caches.map((cache) => ({ value: t.valueOf(cache), level: CACHE_LEVEL })));
  }

  lowering.revise((step) => ({ ...step, fewSizes, steep: model.steep, transient: true }));
  lowering.revise(forWideScores);
  const circuit = lowering.finish([...handed, ...kept], 'one', input.placements);
  const [{ step: last, level }] = circuit.outputs;
  const { layout, scale } = circuit.steps[last];
  const stream = { inputs: factor ? 2 : 1, outputs: handed.length };
  return { circuit, layout, output: { level, scale }, stream, running: span.running };
}

/** Has a 1 in the row of the cache that the token takes. */
function rowMask(span: Span): Constant {
  const mask = tableFor(span, ({ past }) => tabulate([span.past + 1, 1, 1, 1], (row) => Number(row === past)));
  return { ...mask, largest: 1 };
}

function cacheInputs(
  lowering: Lowering,
  config: ModelConfig,
  { past, tokens, gaps }: Span,
): Cache<Factored<Value>> | undefined {
  if (past === 0) return undefined;
  const port = {
    shape: [past, gaps.length, config.heads, config.headDim],
    level: CACHE_LEVEL,
    cacheRows: past + tokens,
  };
  const input = (key: string): Factored<Value> =>
    new Factored(lowering.input({ ...port, key, scale: lowering.cacheScale(key) }));
  return { keys: input(CACHE_KEYS.keys), values: input(CACHE_KEYS.values) };
}
