// The lowering for many rows at once, as an encoder has them. The rows lie side by side in the lowest slots, and their
// channels above. Rotations then wrap around the channels: a matrix has diagonals one way only, and a norm's sum reaches
// every slot without a level of its own.
//
//   2 tokens of 4 channels      a0 b0 a1 b1 a2 b2 a3 b3
import { diagonalFrameOf } from '../circuit/diagonals.js';
import { nominalScale } from '../circuit/step.js';
import type { Constant } from '../constant.js';
import { bitsFor, span, type Layout } from '../packing/layout.js';
import type { Padding } from '../primitives.js';
import { boundOf } from '../ranges.js';
import type { Shape } from '../shape.js';
import type { Value } from './builder.js';
import { Lowering } from './lowering.js';
import { centeredScores, MASKED_AT } from './softmax.js';

/** Fewer diagonals than 2^3 would save less than their sum costs. */
const LEAST_DIAGONAL_BITS = 3;

/** The first axis lowest, from a position on. */
export function columnMajor(shape: Shape, start = 0): Layout {
  const counts = shape.map(bitsFor);
  const below = (axis: number): number => counts.slice(0, axis).reduce((a, b) => a + b, start);
  return { shape, bits: counts.map((count, axis) => span(below(axis), count)) };
}

/** For queries of this shape. Element [token, sequence, place] is the mask of that place's key: see diagonals.ts. */
export function maskLayout(logSlots: number, queries: Shape): Layout {
  const operand = columnMajor(queries);
  const { places, placesEach } = diagonalFrameOf(logSlots, operand);
  return {
    shape: [...queries.slice(0, 2), placesEach],
    bits: [...operand.bits.slice(0, 2), places.slice(0, bitsFor(placesEach))],
  };
}

export class ColumnLowering extends Lowering {
  /** By the step that they copy. Queries, keys and values share one. */
  private readonly dealt = new Map<number, Value>();

  override matmul(key: string, x: Value, weights: Constant, contracted: number): Value {
    const start = Math.min(...x.bits.slice(-contracted).flat(), this.b.logSlots);
    const added = columnMajor(weights.shape.slice(0, -contracted), start);
    const to = {
      shape: [...x.shape.slice(0, -contracted), ...added.shape],
      bits: [...x.bits.slice(0, -contracted), ...added.bits],
    };
    // The projections into heads come right after a bootstrap, and so have a level to spare.
    const input = added.shape.length > 1 ? this.dealtOut(x, to) : x;
    const from = { shape: input.shape, bits: input.bits };
    const wraps = x.bits
      .slice(0, -contracted)
      .flat()
      .every((at) => at < this.b.logSlots);
    const product = { kind: 'matmul', from, weights, contracted, complex: true, wraps } as const;
    return this.b.push(product, [input], to, this.b.encodable(input, this.purpose(key), weights.largest));
  }

  override attention(
    key: string,
    q: Value,
    k: Value,
    v: Value,
    gain: number,
    _?: Constant,
    padding?: Padding<Value>,
  ): Value {
    const { b } = this;
    const request = this.softmaxRequest(key, gain);
    const { tops, width, peak } = request.scores;
    const operand = { shape: q.shape, bits: q.bits };
    const { lanes, rows, heads, places, tokens } = diagonalFrameOf(b.logSlots, operand);
    // The slots of absent heads get rows of equal scores, with their largest where the softmax expects it.
    const allHeads = (heads.length * lanes) / rows;
    const offsets = span(0, allHeads).map((head) => (head < tops.length ? width / 2 - tops[head] : (width - peak) / 2));
    const layout = { shape: [...q.shape.slice(0, 2), allHeads, tokens], bits: [...q.bits.slice(0, 3), places] };

    const { mask, bias } = padding!;
    const floor = bias && MASKED_AT * width;
    const masking = { kind: 'scores', operand, gain, offsets, bias, floor } as const;
    const scores = b.push(masking, [q, k, mask!], layout, centeredScores(request));
    const softmax = { kind: 'softmax', places, lanes, width, peak, bits: request.bits } as const;
    const unit = { label: request.label, range: [0, 1], bound: 1, scale: b.params.scale } as const;
    const probabilities = b.push(softmax, [scores], layout, unit);
    const result = this.purpose(key);
    const scale = Math.min(nominalScale(boundOf(result.range)), b.scaleOf(v));
    return b.push({ kind: 'mix', operand }, [probabilities, v], operand, { ...result, scale });
  }

  /**
   * Where few rows leave slots for copies, each copy takes a part of the channels. A product then has as many times
   * fewer diagonals, and sums the copies.
   */
  private dealtOut(x: Value, result: Layout): Value {
    const { b } = this;
    const channels = x.bits.at(-1)!;
    const used = Math.max(...[x, result].map(({ bits }) => bits.flat().length));
    const moved = Math.min(b.logSlots - used, channels.length - LEAST_DIAGONAL_BITS);
    if (moved < 1) return x;
    const to = { shape: x.shape, bits: [...x.bits.slice(0, -1), [...channels.slice(0, -moved), ...span(used, moved)]] };
    if (!this.dealt.has(x.step)) {
      this.dealt.set(x.step, b.move(x, to, undefined, { ...b.purposeOf(x), refreshable: false }));
    }
    return this.dealt.get(x.step)!;
  }
}
