// The circuit of one stage, which is a layer or the head, for one step. A client and a worker both derive its steps from
// the model's shapes and ranges. The client places them, and the job carries the levels that it chose.
import { bootstrapInputLevel } from '../../he/bootstrap/layout.js';
import { sharedSize, SMALL_BOOTSTRAP } from '../../he/bootstrap/shared-keys.js';
import type { Target } from '../../he/evaluator.js';
import type { Params } from '../../he/params.js';
import type { Placements, TensorCircuit } from '../../tensor/circuit/step.js';
import type { Constant } from '../../tensor/constant.js';
import type { Value } from '../../tensor/lowering/builder.js';
import { Lowering, type Output, type Precision } from '../../tensor/lowering/lowering.js';
import { Operations, Tensor, type Operand } from '../../tensor/operations.js';
import { logSlotsOf, periodOf, rowMajor, type Layout } from '../../tensor/packing/layout.js';
import { withAxis, type Shape } from '../../tensor/shape.js';
import { CACHE_KEYS, type ModelRanges } from './calibration.js';
import type { ModelConfig } from '../files/config.js';
import { headWeights, layerWeights, type WeightSource } from '../blocks/constants.js';
import { head, layer, type Cache } from '../families/llama.js';
import { eveningOf, FACTOR, STATE } from '../blocks/norms.js';
import { positionsOf, type Span } from '../blocks/positions.js';
import { countWeights } from '../files/weights.js';

export interface CalibratedModel extends WeightSource {
  readonly ranges: ModelRanges;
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
}

/**
 * Each further bit costs levels, and so bootstraps. Errors grow from layer to layer, so a deep model needs more.
 * scripts/models/llama-check.ts measures what these leave of the logits.
 */
function precisionOf({ layers }: ModelConfig): Precision {
  const more = layers > SHALLOW_LAYERS ? 2 : 0;
  return { functions: 10 + more, roots: 12 + more, softmax: 10 + more, contrast: MAX_CONTRAST };
}

const SHALLOW_LAYERS = 8;
/** A bootstrap leaves the smallest row of such a value 9 bits. Only a few layers of a model come near it. */
const MAX_CONTRAST = 2 ** 10;
/** Encoded, a weight takes 16 bytes for each of about 12 primes, so the 3 GB of the cache hold about this many. */
const MANY_WEIGHTS = 16e6;

/** Scores take a product and a move from the keys, and must then still have the three levels that a bootstrap may need. */
export const CACHE_LEVEL = 5;

export function stageOf(
  params: Params,
  model: CalibratedModel,
  span: Span,
  { stage, state, prefix, placements }: StageInput,
): Stage {
  const { config } = model;
  const { past, tokens, gaps } = span;
  const ranges = past === 0 ? model.ranges.first : model.ranges.later;
  const lowering = new Lowering(params, ranges[stage], precisionOf(config), countWeights(config) > MANY_WEIGHTS);
  const evening = eveningOf(config, ranges[stage]);
  const t = new Operations(lowering);
  const shape = [tokens, gaps.length, config.width];
  const x = new Tensor(lowering.input({ key: STATE, shape, level: state?.level, scale: state?.scale }));
  const fewSizes = config.width <= SMALL_BOOTSTRAP;
  const finish = (handed: Output[], caches: Output[] = []): Stage => {
    lowering.revise((step) => ({ ...step, fewSizes }));
    const circuit = lowering.finish([...handed, ...caches], 'one', placements);
    const [{ step, level }] = circuit.outputs;
    const { layout, scale } = circuit.steps[step];
    const stream = { inputs: evening[0] === 'reused' ? 2 : 1, outputs: handed.length };
    return { circuit, layout, output: { level, scale }, stream };
  };
  if (stage === config.layers) {
    const last = tokens > 1 ? t.slice(x, 0, tokens - 1, 1) : x;
    return finish([{ value: t.valueOf(head(t, config, headWeights(model), evening, last)), level: 0 }]);
  }

  // The next stage starts with a bootstrap, so the state ends as low as that allows. Rows are evened out before it, and
  // the head takes the last token before that. A state that is never bootstrapped must have that level all along.
  const inputLevel = (rows: Shape): number =>
    bootstrapInputLevel(sharedSize(params, periodOf(logSlotsOf(params), rowMajor(rows).bits.flat()), fewSizes));
  const sliced = tokens > 1 ? inputLevel(withAxis(shape, 0, 1)) + 1 : 0;
  const evenedLevel = Math.max(inputLevel(shape), sliced) + 1;
  // A layer's second norm takes the factor times the first one's root.
  const factorPort = { key: FACTOR, shape: withAxis(shape, 2, 1), within: shape, level: evenedLevel + 1 };
  const factor = evening[0] === 'reused' ? new Tensor(lowering.input(factorPort)) : undefined;

  const cached = (key: string): Operand<Value> => {
    const rows = [past, gaps.length, config.heads, config.headDim];
    return new Tensor(
      lowering.input({
        key,
        shape: rows,
        level: CACHE_LEVEL,
        scale: lowering.cacheScale(key),
        cacheRows: past + tokens,
      }),
    );
  };
  const earlier =
    prefix ?? (past > 0 ? { keys: cached(CACHE_KEYS.keys), values: cached(CACHE_KEYS.values) } : undefined);
  const result = layer(
    t,
    config,
    layerWeights(model, stage),
    positionsOf(config, span),
    evening,
    { x, factor },
    earlier,
  );
  const [next] = eveningOf(config, ranges[stage + 1]);
  const handed = [
    { value: lowering.inRowMajor(t.valueOf(result.x)), level: next === 'none' ? inputLevel(shape) : evenedLevel },
  ];
  if (next === 'reused')
    handed.push({ value: lowering.inRowMajor(t.valueOf(result.factor!), shape), level: factorPort.level });
  return finish(
    handed,
    [result.keys, result.values].map((cache) => ({ value: t.valueOf(cache), level: CACHE_LEVEL })),
  );
}
