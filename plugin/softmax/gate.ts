import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import type { SoftmaxService } from '../../attention/service/service.js';
import { isUsualMask } from '../../models/onnx/mask.js';
import { CiphermaxError } from '../../support/errors.js';
import { warn } from '../../support/progress.js';
import type { ScoreRows } from '../../models/onnx/rows.js';
import type { Encryption, SoftmaxSettings } from './options.js';
import type { LayerRange } from './profile.js';
import { headOfRow, widenedRange } from './ranges.js';

/** One softmax of a model, with its public range. */
export interface Site {
  readonly label: string;
  range: LayerRange;
}

/** Sees each call in the clear, on the client, for the fidelity report. */
export type GateObserver = (site: Site, rows: ScoreRows, probabilities: Float64Array) => void;

/** Below this, adding a mask has rounded the score away. */
const ABSORBED_BELOW = -1e30;

/** The one way from a model to the softmax service: it shifts the scores, checks their range, and counts. */
export class SoftmaxGate {
  readonly encryption: Encryption;
  observer?: GateObserver;
  private readonly counts = { attentionCalls: 0, tokenCalls: 0, bootstraps: 0, widenings: 0 };
  private readonly closing = new AbortController();
  private readonly signal: AbortSignal;
  /** The last call's scores. A new array for each layer would start a garbage collection every few layers. */
  private spare?: ArrayBufferLike;

  constructor(
    private readonly service: SoftmaxService,
    private readonly settings: SoftmaxSettings,
  ) {
    const { counts, closing } = this;
    this.signal = settings.signal ? AbortSignal.any([settings.signal, closing.signal]) : closing.signal;
    this.encryption = {
      simulated: service.simulated,
      get stats() {
        return { ...counts };
      },
    };
  }

  async attention(site: Site, rows: ScoreRows): Promise<Float64Array> {
    const probabilities = await this.send(site, rows, this.admit(site, rows));
    this.counts.attentionCalls++;
    return probabilities;
  }

  /** `logits` is asked again after a widening, since the range decides which tokens it sets aside. */
  async tokens(site: Site, logits: (range: LayerRange) => ScoreRows, temperature: number): Promise<Float64Array> {
    const before = site.range;
    let rows = logits(before);
    let shifted = this.admit(site, rows);
    if (site.range !== before) {
      rows = logits(site.range);
      shifted = this.admit(site, rows);
    }
    const probabilities = await this.send(site, rows, shifted, temperature);
    this.counts.tokenCalls++;
    return probabilities;
  }

  warn(message: string): void {
    warn(message, this.settings.onProgress);
  }

  /** Rejects the calls in flight and all later ones. */
  close(): void {
    this.closing.abort(new CiphermaxError('CLOSED', 'The model was disposed. Load it again to use it.'));
  }

  private async send(site: Site, rows: ScoreRows, scores: Float64Array, temperature = 1): Promise<Float64Array> {
    const { signal } = this;
    const { label } = site;
    const { dim } = rows;
    signal.throwIfAborted();
    let { width } = site.range;
    if (temperature !== 1) {
      width = temperedWidth(site.range, temperature);
      for (let i = 0; i < scores.length; i++) scores[i] /= temperature;
    }
    // `admit` has checked every score, and a usual temperature keeps them in the range.
    const checked = temperature > 0 && temperature < Infinity;
    const request = { scores, rows: scores.length / dim, dim, range: [-width, 0] as const, label, signal, checked };
    const result = await this.service.run(request).finally(() => signal.throwIfAborted());
    this.counts.bootstraps += result.bootstraps;
    this.observer?.(site, rows, result.probabilities);
    restoreMasks(rows, scores, result.probabilities);
    this.spare = scores.buffer;
    return result.probabilities;
  }

  /** The scores moved into [-width, 0] by the public shifts, and by nothing that depends on them. */
  private admit(site: Site, rows: ScoreRows): Float64Array {
    const { scores, dim, isMasked = isUsualMask } = rows;
    const { width, shifts } = site.range;
    const fits = this.spare !== undefined && this.spare.byteLength >= 8 * scores.length;
    const shifted = fits ? new Float64Array(this.spare!, 0, scores.length) : new Float64Array(scores.length);
    this.spare = undefined;
    let worst = { excess: 0, score: 0, head: 0 };
    for (let row = 0; row * dim < scores.length; row++) {
      const head = headOfRow(row, rows, shifts.length);
      const shift = shifts[head];
      for (let i = row * dim; i < (row + 1) * dim; i++) {
        const score = scores[i];
        const value = score - shift;
        shifted[i] = value;
        if (value <= 0 && value >= -width) continue;
        if (isMasked(score)) {
          shifted[i] = -Infinity;
          continue;
        }
        if (!Number.isFinite(score)) throw notFinite(site, score);
        const excess = Math.max(value, -width - value);
        if (excess > worst.excess) worst = { excess, score, head };
      }
    }
    if (worst.excess === 0) return shifted;

    const wider = widenedRange(site.range, width + 2 * worst.excess + 1);
    const { widen, deferRefusal } = this.settings;
    if (!widen || wider.width > MAX_WIDTH) {
      const refusal = outOfRange(site, worst, widen);
      if (!deferRefusal) throw refusal;
      deferRefusal(refusal);
      return shifted.map((value) => (value === -Infinity ? value : Math.min(0, Math.max(-width, value))));
    }
    site.range = wider;
    this.counts.widenings++;
    const message = `The range of ${site.label} grew from ${width} to ${wider.width} wide. The worker can see that.`;
    this.warn(message);
    return this.admit(site, rows);
  }
}

function temperedWidth(range: LayerRange, temperature: number): number {
  const { width } = widenedRange(range, range.width / temperature);
  if (width <= MAX_WIDTH) return width;
  const lowest = Math.ceil((1000 * range.width) / MAX_WIDTH) / 1000;
  throw new CiphermaxError(
    'OUT_OF_RANGE',
    `At temperature ${temperature} the logits span ${Math.ceil(range.width / temperature)}, and the limit is ` +
      `${MAX_WIDTH}. Use a temperature of at least ${lowest}, or greedy decoding.`,
  );
}

/**
 * Masks are public, so masked places get their exact value. In a row with no visible place, as padding has,
 * a plain softmax spreads evenly over the least masked places; such a row holds nothing but the mask.
 */
function restoreMasks({ scores, dim }: ScoreRows, sent: Float64Array, probabilities: Float64Array): void {
  for (let start = 0; start < scores.length; start += dim) {
    let masked = 0;
    for (let i = start; i < start + dim; i++) {
      if (sent[i] !== -Infinity) continue;
      probabilities[i] = 0;
      masked++;
    }
    if (masked < dim) continue;
    const row = [...scores.subarray(start, start + dim)];
    const top = row.reduce((a, b) => Math.max(a, b));
    if (top === -Infinity || top > ABSORBED_BELOW) continue;
    const ties = row.filter((score) => score === top).length;
    row.forEach((score, i) => (probabilities[start + i] = score === top ? 1 / ties : 0));
  }
}

function outOfRange({ label, range }: Site, at: { score: number; head: number }, widen: boolean): CiphermaxError {
  const round = (value: number): number => Number(value.toPrecision(6));
  const high = range.shifts[at.head];
  const place = range.shifts.length > 1 ? `${label}, head ${at.head + 1}` : label;
  const remedy = widen
    ? `No range can be wider than ${MAX_WIDTH}; try a shorter or plainer input.`
    : 'Give a wider `range` (--range), or a profile from `ciphermax calibrate FILE --built-in` on text that may be ' +
      "public. onOutOfRange: 'widen' (--widen) widens it by itself, which the worker can see.";
  const bounds = `[${round(high - range.width)}, ${round(high)}]`;
  const message = `A score of ${round(at.score)} in ${place} is outside the public range ${bounds}. ${remedy}`;
  return new CiphermaxError('OUT_OF_RANGE', message);
}

function notFinite({ label }: Site, score: number): CiphermaxError {
  const message = `A score in ${label} is ${score}, which no range holds. Check the inputs, or use the fp32 file.`;
  return new CiphermaxError('OUT_OF_RANGE', message);
}
