import { MASKED_BELOW } from '../models/onnx/mask.js';
import { badArgument } from '../support/errors.js';
import type { ScoreRows } from '../models/onnx/rows.js';
import type { Site, SoftmaxGate } from './gate.js';
import type { GenerationConfig } from './host.js';
import type { LayerRange } from './profile.js';
import { widened } from './ranges.js';

/** Decrypted values up to this many times the most negative one cannot be told from noise. */
const NOISE_FLOOR_FACTOR = 1.5;

export interface TokenStep {
  /** After the host's logits processors, without the temperature. -Infinity marks a banned token. */
  readonly logits: Float32Array;
  readonly vocabulary: number;
  readonly temperature: number;
  readonly config: GenerationConfig;
}

/** The vocabulary softmax of one model. */
export class TokenSoftmax {
  /** A repetition penalty stretches the logits, so each penalty has a range of its own. */
  private readonly sites = new Map<number, Site>();

  constructor(
    private readonly gate: SoftmaxGate,
    private readonly site: Site,
  ) {}

  /** The logarithms of the decrypted probabilities, for the host's sampler to choose from. */
  async logProbabilities({ logits, vocabulary, temperature, config }: TokenStep): Promise<Float32Array> {
    const site = this.siteFor(config.repetition_penalty ?? 1);
    const rows = (range: LayerRange): ScoreRows => hideBans(logits, vocabulary, range);
    const probabilities = await this.gate.tokens(site, rows, temperature);
    for (let start = 0; start < logits.length; start += vocabulary) {
      const row = probabilities.subarray(start, start + vocabulary);
      dropNoiseAndBans(row, logits.subarray(start, start + vocabulary));
      if (config.do_sample) keepNucleus(row, config.top_k || vocabulary, config.top_p ?? 1);
    }
    const result = new Float32Array(logits.length);
    for (let i = 0; i < result.length; i++) result[i] = Math.log(probabilities[i]);
    return result;
  }

  private siteFor(penalty: number): Site {
    if (penalty === 1) return this.site;
    if (!(penalty > 0 && penalty < Infinity)) throw badArgument('repetition_penalty', 'a positive number', penalty);
    if (!this.sites.has(penalty)) {
      const { width, shifts } = this.site.range;
      const ends = [shifts[0] - width, shifts[0]].flatMap((end) => [end, end < 0 ? end * penalty : end / penalty]);
      const stretched = { width: Math.max(...ends) - Math.min(...ends), shifts: [Math.max(...ends)] };
      this.sites.set(penalty, { label: this.site.label, range: widened(stretched, stretched.width) });
    }
    return this.sites.get(penalty)!;
  }
}

/**
 * The worker sees masks, and bans such as no_repeat_ngram_size depend on the text. So a banned token is not
 * masked but sent at the bottom of the range. A forced token comes with an arbitrary logit, and goes to the top.
 */
function hideBans(logits: Float32Array, dim: number, { width, shifts: [top] }: LayerRange): ScoreRows {
  const scores = new Float64Array(logits);
  // Just inside, so that rounding in the shift cannot push it out.
  const bottom = top - width * (1 - 1e-9);
  for (let start = 0; start < scores.length; start += dim) {
    let allowed = 0;
    let first = start;
    for (let i = start; i < start + dim; i++) {
      if (isBanned(scores[i])) scores[i] = bottom;
      else if (allowed++ === 0) first = i;
    }
    if (allowed === 1) scores[first] = top;
  }
  return { scores, dim, heads: 1, rowsPerHead: 1 };
}

const isBanned = (logit: number): boolean => logit <= MASKED_BELOW;

/**
 * Noise of 2^-18 on each of 50,000 tokens would add up to a tenth of the mass. A true probability is never
 * negative, so the most negative value shows how large the noise is.
 */
function dropNoiseAndBans(row: Float64Array, logits: Float32Array): void {
  let lowest = 0;
  let best = -1;
  for (let i = 0; i < row.length; i++) {
    if (row[i] < lowest) lowest = row[i];
    if (!isBanned(logits[i]) && (best < 0 || row[i] > row[best])) best = i;
  }
  for (let i = 0; i < row.length; i++) if (isBanned(logits[i]) || row[i] <= -NOISE_FLOOR_FACTOR * lowest) row[i] = 0;
  if (row[best] === 0) row[best] = 1;
}

/** Top-p among the top k. The hosts apply top-k themselves, but accept top_p without using it. */
function keepNucleus(row: Float64Array, topK: number, topP: number): void {
  if (topP >= 1) return;
  const order = [...row.keys()].filter((i) => row[i] > 0).sort((a, b) => row[b] - row[a]);
  const goal = topP * order.slice(0, topK > 0 ? topK : undefined).reduce((sum, i) => sum + row[i], 0);
  let kept = row[order[0]];
  for (const i of order.slice(1)) {
    if (kept >= goal) row[i] = 0;
    kept += row[i];
  }
}
