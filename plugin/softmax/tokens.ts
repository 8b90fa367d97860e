import { MASKED_BELOW } from '../../models/onnx/mask.js';
import { badArgument } from '../../support/errors.js';
import type { ScoreRows } from '../../models/onnx/rows.js';
import type { Site, SoftmaxGate } from './gate.js';
import { keepNucleus } from '../generation/processors.js';
import type { GenerationConfig } from '../host.js';
import type { LayerRange } from './profile.js';

/** Decrypted values up to this many times the most negative one cannot be told from noise. */
const NOISE_FLOOR_FACTOR = 1.5;
/** Stands for a logit of Infinity, so that differences stay numbers. */
const LARGEST_FLOAT = 3.4e38;

const OUTSIDE_WARNING =
  'A logits processor or a penalty left the likeliest token outside the public range. The worker is not told: ' +
  'such a token is weighed on the client, against the decrypted probabilities of the others.';

export interface VocabularyStep {
  /** After the logits processors, without the temperature. -Infinity marks a banned token. */
  readonly logits: Float32Array | Float64Array;
  /** The model's own logits, if processors ran. Only a logit that they left as it was can be out of range. */
  readonly original?: ArrayLike<number>;
  readonly vocabulary: number;
  readonly temperature: number;
  readonly config: GenerationConfig;
}

/** A model rules a token out, such as one that only pads its vocabulary, with a logit as low as a mask. */
export const isBanned = (logit: number): boolean => logit <= MASKED_BELOW;

/**
 * The vocabulary softmax of one model. Bans, penalties and biases can depend on the text, so they must change nothing
 * that the worker sees: no mask, range or shape. A token that they move out of the range is therefore *set aside*. It is
 * sent at the bottom of the range, and gets its true weight after decryption.
 */
export class TokenSoftmax {
  private warned = false;

  constructor(
    private readonly gate: SoftmaxGate,
    private readonly site: Site,
  ) {}

  /** The logarithms of the decrypted probabilities, up to a constant, for the host's sampler to choose from. */
  async logProbabilities(step: VocabularyStep): Promise<Float32Array> {
    const { logits, vocabulary, temperature, config } = step;
    const penalty = config.repetition_penalty ?? 1;
    if (!(penalty > 0 && penalty < Infinity)) throw badArgument('repetition_penalty', 'a positive number', penalty);
    const aside = new Uint8Array(logits.length);
    const probabilities = await this.gate.tokens(this.site, (range) => setAside(step, range, aside), temperature);
    for (let start = 0; start < logits.length; start += vocabulary) {
      const end = start + vocabulary;
      const row = probabilities.subarray(start, end);
      const ownAside = aside.subarray(start, end);
      const best = dropNoise(row, ownAside);
      const asideLeads = weighAside(row, logits.subarray(start, end), ownAside, best, temperature);
      if (asideLeads) this.warnOnce();
      if (config.do_sample) keepNucleus(row, config.top_k || vocabulary, config.top_p ?? 1);
    }
    const result = new Float32Array(logits.length);
    for (let i = 0; i < result.length; i++) result[i] = Math.log(probabilities[i]);
    return result;
  }

  private warnOnce(): void {
    if (!this.warned) this.gate.warn(OUTSIDE_WARNING);
    this.warned = true;
  }
}

/** The scores to send. Marks in `aside` the tokens whose score is a stand-in. */
function setAside(step: VocabularyStep, { width, shifts: [top] }: LayerRange, aside: Uint8Array): ScoreRows {
  const { logits, original = logits, vocabulary: dim } = step;
  const scores = new Float64Array(logits);
  // Just inside, so that rounding in the shift cannot push it out.
  const bottom = top - width * (1 - 1e-9);
  for (let start = 0; start < scores.length; start += dim) {
    // A forced token comes with an arbitrary logit.
    const forced = countAllowed(logits.subarray(start, start + dim)) === 1;
    for (let i = start; i < start + dim; i++) {
      const outside = scores[i] > top || scores[i] < bottom;
      aside[i] = Number(outside && (forced || isBanned(scores[i]) || scores[i] !== original[i]));
      if (aside[i]) scores[i] = bottom;
    }
  }
  return { scores, dim, heads: 1, rowsPerHead: 1 };
}

function countAllowed(logits: VocabularyStep['logits']): number {
  let count = 0;
  for (const logit of logits) if (logit !== -Infinity) count++;
  return count;
}

/**
 * Noise of 2^-18 on each of 50,000 tokens would add up to a tenth of the mass. A true probability is never
 * negative, so the most negative value shows how large the noise is. Returns the likeliest token that was not set
 * aside, or -1 if all were.
 */
function dropNoise(row: Float64Array, aside: Uint8Array): number {
  let lowest = 0;
  let best = -1;
  for (let i = 0; i < row.length; i++) {
    if (row[i] < lowest) lowest = row[i];
    if (!aside[i] && (best < 0 || row[i] > row[best])) best = i;
  }
  for (let i = 0; i < row.length; i++) if (aside[i] || row[i] <= -NOISE_FLOOR_FACTOR * lowest) row[i] = 0;
  if (row[best] === 0) row[best] = 1;
  return best;
}

/**
 * Two tokens' probabilities are in the ratio exp(difference of their logits), so the best decrypted token gives those
 * that were set aside their weight, however small a decrypted value can be. Returns whether one of them is the likeliest.
 */
function weighAside(
  row: Float64Array,
  logits: VocabularyStep['logits'],
  aside: Uint8Array,
  best: number,
  temperature: number,
): boolean {
  if (!aside.includes(1)) return false;
  const logitOf = (i: number): number => Math.min(logits[i], LARGEST_FLOAT);
  let leader = Math.max(best, 0);
  for (let i = 0; i < row.length; i++) if (aside[i] && logits[i] > logits[leader]) leader = i;
  if (logits[leader] === -Infinity) return false;
  // The leader takes the best decrypted probability and all else shrinks to suit, so nothing overflows.
  const against = (i: number): number => Math.exp((logitOf(i) - logitOf(leader)) / temperature);
  const weight = best < 0 ? 1 : row[best];
  const shrink = best < 0 ? 0 : against(best);
  for (let i = 0; i < row.length; i++) row[i] = aside[i] ? weight * against(i) : row[i] * shrink;
  return leader !== best && countAllowed(logits) > 1;
}
