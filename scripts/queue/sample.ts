import { createHash } from 'node:crypto';
import { measureAccuracy, plainSoftmax } from '../../attention/softmax/reference.js';
import type { SoftmaxRequest, SoftmaxResult } from '../../attention/service/service.js';

/** `count` numbers in [0, 1) that depend on the seed alone. */
export function uniforms(seed: string | number, count: number): Float64Array {
  const bytes = createHash('shake128', { outputLength: 4 * count })
    .update(String(seed))
    .digest();
  return Float64Array.from({ length: count }, (_, i) => bytes.readUInt32LE(4 * i) / 2 ** 32);
}

/** Uniform scores in [-width, 0]. */
export function sampleRequest(seed: number, rows: number, dim: number, width = 16): SoftmaxRequest {
  return { scores: uniforms(seed, rows * dim).map((u) => -width * u), rows, dim, range: [-width, 0] };
}

/** The bits of accuracy on the worst value. */
export function bitsOf({ scores, dim }: SoftmaxRequest, { probabilities }: SoftmaxResult): number {
  return measureAccuracy(probabilities, plainSoftmax(scores, dim), dim).worstBits;
}

export const SAMPLE_PROMPTS: readonly string[] = [
  'The king',
  'An old woman',
  'Then the fox',
  'Her little brother',
].flatMap((who) => ['said', 'went into', 'was very', 'had no'].map((what) => `${who} ${what}`));
