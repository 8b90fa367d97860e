// The circuit of one stage, which is a layer or the head, for one step. A client and a worker both derive its steps from
// the model's shapes and ranges. The client places them, and the job carries the levels that it chose.
import { bootstrapInputLevel, FASTEST } from '../../he/bootstrap/layout.js';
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
import { CACHE_KEYS, type LlamaRanges } from './calibration.js';
import type { LlamaConfig } from './config.js';
import { headWeights, layerWeights, type WeightSource } from './constants.js';
import { head, layer, type Cache } from './model.js';
import { evenedBy, STATE } from './norms.js';
import { positionsOf, type Span } from './positions.js';
import { countWeights } from './weights.js';

export interface CalibratedModel extends WeightSource {
  readonly ranges: LlamaRanges;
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

/** Inputs: the state, then any keys and values. Outputs: the state, the keys and the values, or else the logits. */
export interface Stage {
  readonly circuit: TensorCircuit & { readonly placements: Placements };
  /** Of the first output. */
  readonly layout: Layout;
  readonly output: Target;
}

/**
 * Each further bit costs levels, and so bootstraps. Errors grow from layer to layer, so a deep model needs more.
 * scripts/models/llama-check.ts measures what these leave of the logits.
 */
function precisionOf({ layers }: LlamaConfig): Precision {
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
  const evened = evenedBy(config, ranges[stage]);
  const t = new Operations(lowering);
  const shape = [tokens, gaps.length, config.width];
  const x = new Tensor(lowering.input({ key: STATE, shape, level: state?.level, scale: state?.scale }));
  const fewSizes = config.width <= SMALL_BOOTSTRAP;
  const finish = (outputs: Output[]): Stage => {
    lowering.revise((step) => ({ ...step, fewSizes }));
    const circuit = lowering.finish(outputs, 'one', placements);
    const [{ step, level }] = circuit.outputs;
    return { circuit, layout: circuit.steps[step].layout, output: { level, scale: circuit.steps[step].scale } };
  };
  if (stage === config.layers) {
    const last = tokens > 1 ? t.slice(x, 0, tokens - 1, 1) : x;
    return finish([{ value: t.valueOf(head(t, config, headWeights(model), evened, last)), level: 0 }]);
  }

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
  const result = layer(t, config, layerWeights(model, stage), positionsOf(config, span), evened, x, earlier);
  // The next stage starts with a bootstrap, so the state ends as low as that allows. Rows are evened out before it, and
  // the head takes the last token before that. A state that is never bootstrapped must have that level all along.
  const inputLevel = (rows: Shape): number =>
    bootstrapInputLevel(
      sharedSize(params, periodOf(logSlotsOf(params), rowMajor(rows).bits.flat()), fewSizes),
      FASTEST,
    );
  const sliced = tokens > 1 ? inputLevel(withAxis(shape, 0, 1)) + 1 : 0;
  const level = evenedBy(config, ranges[stage + 1])[0] ? Math.max(inputLevel(shape), sliced) + 1 : inputLevel(shape);
  return finish([
    { value: lowering.inRowMajor(t.valueOf(result.x)), level },
    ...[result.keys, result.values].map((cache) => ({ value: t.valueOf(cache), level: CACHE_LEVEL })),
  ]);
}
