// Real security, real ciphertexts. The toy ring proves logic; only this ring proves precision.
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { partsOf } from '../../attention/service/request.js';
import { paramsNamed } from '../../he/params.js';
import { causal, hardRows, paperRows, withEdgeRows } from '../../bench/score-samples.js';
import { openSoftmaxService } from '../../service.js';
import { accuracyOf } from './support.js';

vi.mock('node:crypto', async (original) => (await import('../he/seeded-crypto.js')).seededCrypto(await original()));

let service;
beforeAll(async () => void (service = await openSoftmaxService({ device: 'cpu', mergeWait: 0 })));
afterAll(() => service.close());

const [rows, dim, range] = [4096, 128, [-128, 0] as const];

test(
  'a LLaMa-128 layer of edge rows gets its prediction, with at most 2 bits to spare',
  { timeout: 600_000 },
  async () => {
    const request = { scores: hardRows(rows, dim, range, 1), rows, dim, range };
    const [{ bits }] = await partsOf(paramsNamed(), request);
    const { worstBits, meanBits, bootstraps } = await accuracyOf(service, request);
    expect(bootstraps).toBeGreaterThan(0);
    expect(worstBits).toBeGreaterThanOrEqual(Math.max(16, bits));
    expect(worstBits).toBeLessThanOrEqual(bits + 2);
    expect(meanBits).toBeGreaterThanOrEqual(22);
  },
);

test('a causal layer is right to 16 bits on its worst value and 22 on average', { timeout: 600_000 }, async () => {
  const scores = causal(withEdgeRows(paperRows(rows, dim, range, 2), dim, range, 1024, 2), dim);
  const { worstBits, meanBits } = await accuracyOf(service, { scores, dim, range });
  expect(worstBits).toBeGreaterThanOrEqual(16);
  expect(meanBits).toBeGreaterThanOrEqual(22);
});
