// A stage of an encoder on any primitives, and on plain numbers.
//
// A text is padded with copies of its own rows. They take the values of their originals in every layer, unless
// attention depends on distances.
import { FloatPrimitives, type FloatTensor } from '../../tensor/floats.js';
import { Operations, Factored } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';
import type { EncoderConfig } from '../blocks/encoder.js';
import type { Choices } from '../blocks/norms.js';
import { NO_GAP } from '../blocks/positions.js';
import { FamilyStage } from '../families/index.js';
import { STATE } from '../files/outline.js';
import type { StageRanges } from '../files/ranges.js';
import type { Embedding, Weights } from '../files/weights.js';
import type { EncoderOutput, EncoderText, Pooling } from '../run/encoder/encoder.js';

/** The key of the range of a stage's second input. */
export const PADDING = 'padding';

/** That input is 0 for padding. For a token it is 1 in a layer, and its share of the mean in the head. */
export function paddingValue(isHead: boolean, row: number, length: number): number {
  return Number(row < length) / (isHead ? length : 1);
}

/**
 * Added to a key's scores, this shares an original's weight among its copies, which is as good as masking them. Some
 * rows have one copy more than others, so it lies within ±ln √2.
 */
export function logShare(row: number, length: number, tokens: number): number {
  const copiesOf = (original: number): number => Math.ceil((tokens - original) / length);
  return Math.log(Math.sqrt(copiesOf(0) * copiesOf(length - 1)) / copiesOf(row % length));
}

export interface EncoderCall<V extends Shaped> extends EncoderOutput {
  readonly x: Factored<V>;
  /** A head needs it only for a mean. */
  readonly padding?: Factored<V>;
  readonly choices: Choices;
}

function pool<V extends Shaped>(t: Operations<V>, x: Factored<V>, pooling: Pooling, shares?: Factored<V>): Factored<V> {
  if (pooling === 'mean') return t.at('mean', () => t.sum(t.multiply(x, shares!), 0));
  return pooling === 'cls' ? t.slice(x, 0, 0, 1) : x;
}

export function runEncoderStage<V extends Shaped>(t: Operations<V>, stage: FamilyStage, call: EncoderCall<V>): V {
  const { padding, choices } = call;
  const x = stage.isHead ? pool(t, call.x, call.pooling, padding) : call.x;
  if (stage.isHead && !call.logits) return t.valueOf(x);
  const span = { past: 0, tokens: x.shape[0], gaps: NO_GAP };
  return t.valueOf(stage.run(t, { x, span, choices, padding }).x);
}

/** As [tokens, 1, width]. */
export function embedText(
  { width, padToken }: EncoderConfig,
  embedding: Embedding,
  { ids, types }: EncoderText,
  tokens = ids.length,
): FloatTensor {
  const data = new Float64Array(tokens * width);
  let position = 0;
  ids.forEach((id, row) => data.set(embedding(id, id === padToken ? -1 : position++, types?.[row]), row * width));
  for (let row = ids.length; row < tokens; row += ids.length) data.copyWithin(row * width, 0, ids.length * width);
  return { shape: [tokens, 1, width], data };
}

/** A layer or the head. It holds its weights for as long as it lives. */
export class FloatEncoderStage {
  private readonly stage: FamilyStage;

  constructor(config: EncoderConfig, index: number, weights: Weights) {
    this.stage = new FamilyStage(config, index, { digest: '', weights });
  }

  /** Rows from `length` on are padding. With `observed` it follows those choices, and widens those ranges. */
  run(x: FloatTensor, length: number, output: EncoderOutput, observed?: StageRanges): FloatTensor {
    const floats = new FloatPrimitives(observed?.ranges);
    const [tokens] = x.shape;
    const data = Float64Array.from({ length: tokens }, (_, row) => paddingValue(this.stage.isHead, row, length));
    return runEncoderStage(new Operations<FloatTensor>(floats), this.stage, {
      ...output,
      x: new Factored(floats.observe(STATE, x)),
      padding: new Factored(floats.observe(PADDING, { shape: [tokens, 1, 1], data })),
      choices: observed?.choices ?? {},
    });
  }
}
