import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import { isUsualMask } from '../../models/onnx/mask.js';
import { CiphermaxError } from '../../support/errors.js';
import type { ScoreRows } from '../../models/onnx/rows.js';
import { type Interval, roundOutward } from '../../tensor/ranges.js';
import type { LayerRange } from './profile.js';

/** A range is at least this many times as wide as the scores that calibration saw, plus a constant. */
const MARGIN_FACTOR = 1.5;
const MARGIN_CONSTANT = 8;

/** Rounds up to 8, 12, 16, 24, 32, ... Few widths mean few plans, and tell the worker little. */
export function ladderWidth(width: number): number {
  const power = 2 ** Math.max(3, Math.ceil(Math.log2(width)));
  return power > 8 && width <= 0.75 * power ? 0.75 * power : power;
}

/** The same centres, with the next width of the ladder that is at least `width`. */
export function widenedRange(range: LayerRange, width: number): LayerRange {
  const wider = ladderWidth(width);
  return { width: wider, shifts: range.shifts.map((shift) => shift + (wider - range.width) / 2) };
}

/** Which of `heads` shifts a row takes. A batch repeats the heads. */
export const headOfRow = (row: number, rows: ScoreRows, heads: number): number =>
  Math.floor(row / rows.rowsPerHead) % heads;

const gcd = (a: number, b: number): number => (b === 0 ? a : gcd(b, a % b));

/** The lowest and highest visible score of each head of one layer. */
export class ScoreSurvey {
  private lows: number[] = [];
  private highs: number[] = [];

  get heads(): number {
    return this.lows.length;
  }

  get low(): number {
    return Math.min(...this.lows);
  }

  get high(): number {
    return Math.max(...this.highs);
  }

  add(rows: ScoreRows): void {
    // Where batch and heads share an axis, the true count of heads divides every size that the axis takes.
    this.fold(gcd(rows.heads, this.heads));
    const { scores, dim, isMasked = isUsualMask } = rows;
    for (let row = 0; row * dim < scores.length; row++) {
      const head = headOfRow(row, rows, this.heads);
      let low = this.lows[head];
      let high = this.highs[head];
      for (let i = row * dim; i < (row + 1) * dim; i++) {
        const score = scores[i];
        if (isMasked(score)) continue;
        if (score < low) low = score;
        if (score > high) high = score;
      }
      this.lows[head] = low;
      this.highs[head] = high;
    }
  }

  /** One width for the layer, set by its widest head, with every head in the middle of its own range. */
  fit(label: string, roundsOutward = false): LayerRange {
    const seen = this.lows.map((low, head): Interval => [low, this.highs[head]]);
    const heads = roundsOutward ? seen.map(roundOutward) : seen;
    const span = Math.max(0, ...heads.map(([low, high]) => high - low));
    if (span > MAX_WIDTH - MARGIN_CONSTANT) {
      const message = `Scores in ${label} span ${Math.ceil(span)}, over the limit of ${MAX_WIDTH}. Use another model.`;
      throw new CiphermaxError('UNSUPPORTED_MODEL', message);
    }
    const width = Math.min(MAX_WIDTH, ladderWidth(MARGIN_FACTOR * span + MARGIN_CONSTANT));
    const centres = heads.map(([low, high]) => (high + low) / 2 || 0);
    return { width, shifts: centres.map((centre) => Math.round(centre + width / 2)) };
  }

  private fold(heads: number): void {
    if (heads === this.heads) return;
    const merge = (values: number[], pick: (...values: number[]) => number): number[] =>
      Array.from({ length: heads }, (_, head) => pick(...values.filter((_, i) => i % heads === head)));
    this.lows = merge(this.lows, Math.min);
    this.highs = merge(this.highs, Math.max);
  }
}
