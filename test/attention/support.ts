import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { measureAccuracy } from '../../attention/softmax/reference.js';
import type { SoftmaxOptions } from '../../attention/service/service.js';
import { cacheFolder } from '../../support/paths.js';
import { worstBits } from '../compare.js';
import { TOY } from '../he/kit.js';

/** The toy ring, with its warning heard. */
export const QUIET_TOY: SoftmaxOptions = { params: TOY, device: 'cpu', threads: 1, mergeWait: 0, onProgress: () => {} };

export const newFolder = () => mkdtempSync(join(cacheFolder(), 'test-'));

/** Written apart from the product's own reference: each value is 1 / Σ exp(other − own). */
export function expectedSoftmax(scores: ArrayLike<number>, dim: number) {
  const expected = new Float64Array(scores.length);
  for (let start = 0; start < scores.length; start += dim) {
    const row = Array.from({ length: dim }, (_, i) => scores[start + i]);
    const top = row.reduce((a, b) => Math.max(a, b));
    const logSum = top + Math.log(row.reduce((sum, x) => sum + Math.exp(x - top), 0));
    row.forEach((x, i) => (expected[start + i] = x === -Infinity ? 0 : Math.exp(x - logSum)));
  }
  return expected;
}

export async function accuracyOf(service, request) {
  const { probabilities, bootstraps } = await service.run({ ...request, rows: request.scores.length / request.dim });
  const expected = expectedSoftmax(request.scores, request.dim);
  const { meanBits } = measureAccuracy(probabilities, expected, request.dim);
  return { worstBits: worstBits(probabilities, expected), meanBits, bootstraps };
}

/** The least n for which every value is a multiple of 2^-n. */
export function gridBitsOf(values: ArrayLike<number>) {
  if (values.length === 0) throw new Error('No values lie on every grid.');
  let bits = 0;
  while (bits < 64 && !Array.from(values).every((value) => Number.isInteger(value * 2 ** bits))) bits++;
  return bits;
}
