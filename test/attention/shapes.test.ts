import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { ciphertextCount } from '../../attention/softmax/packing.js';
import { variantsOf } from '../../attention/service/plan-summary.js';
import { partsOf } from '../../attention/service/request.js';
import { paramsNamed } from '../../he/params.js';
import { causal, hardRows, paperRows, seededUniform, withEdgeRows } from '../../bench/score-samples.js';
import { openSoftmaxService } from '../../service.js';
import { TOY, uniform } from '../he/kit.js';
import { accuracyOf, QUIET_TOY } from './support.js';

vi.mock('node:crypto', async (original) => (await import('../he/seeded-crypto.js')).seededCrypto(await original()));

const mixed = (rows: number, dim: number, range) =>
  withEdgeRows(paperRows(rows, dim, range, 1), dim, range, Math.ceil(rows / 2), 1);
/** The rows that predictions are made for: two scores tie above the rest, at either end of the range. */
function tiedRows(rows: number, dim: number, [low, high]: readonly number[], seed: number) {
  const gaps = uniform(rows, seed, Math.log(dim), 2.5 * Math.log(dim));
  return new Float64Array(rows * dim).map((_, i) => {
    const [row, tied] = [Math.floor(i / dim), i % dim < 2];
    return row % 2 === 0 ? low + (tied ? gaps[row] : 0) : high - (tied ? 0 : gaps[row]);
  });
}
const partsFor = (name: string, request) =>
  partsOf(paramsNamed(name), { ...request, rows: request.scores.length / request.dim });

describe('on ciphertexts of the toy ring', () => {
  let service;
  beforeAll(async () => void (service = await openSoftmaxService(QUIET_TOY)));
  afterAll(() => service.close());

  test.each([
    ['a single place', 3, 1, [-4, 4]],
    ['a dimension that is no power of two', 5, 100, [-100, 20]],
    ['a row that spans ciphertexts', 2, 5000, [-64, 0]],
    ['more rows than a thin ciphertext holds', 2100, 3, [-20, 0]],
    ['the widest range, far from zero', 8, 16, [1e6, 1e6 + 4096]],
    ['a range narrower than 1', 8, 16, [-0.01, 0.01]],
  ])('%s is right to 18 bits', async (_, rows, dim, range) => {
    expect((await accuracyOf(service, { scores: mixed(rows, dim, range), dim, range })).worstBits).toBeGreaterThan(18);
  });

  const random = seededUniform(1);
  test.each([
    ['causal', (row: number, place: number) => place <= row % 48],
    ['padding', (row: number, place: number) => place >= row % 7],
    ['window', (row: number, place: number) => Math.abs(place - (row % 48)) < 4],
    ['arbitrary', (row: number) => row % 5 !== 0 && random() < 0.3],
    ['total', () => false],
  ])('a %s mask is right to 18 bits, and masked places are zero', async (_, sees) => {
    const [dim, range] = [48, [-128, 0]];
    const scores = mixed(96, dim, range).map((x, i) => (sees(Math.floor(i / dim), i % dim) ? x : -Infinity));
    expect((await accuracyOf(service, { scores, dim, range })).worstBits).toBeGreaterThan(18);
  });

  describe.each([32, 256])('with %i rows of 64', (rows) => {
    test.each([
      ['a', 'version A'],
      ['b', 'version B'],
      ['square-first', 'square and normalize'],
      ['fourth-power', 'fourth power'],
      ['newton-root', 'Newton root'],
    ])('the variant %s is right to 18 bits', async (algorithm, name) => {
      const request = { scores: mixed(rows, 64, [-128, 0]), dim: 64, range: [-128, 0], algorithm };
      expect(variantsOf((await partsFor(TOY, request))[0].plan)).toContain(name);
      expect((await accuracyOf(service, request)).worstBits).toBeGreaterThan(18);
    });
  });

  test.each([
    ['a causal mask', (row: number, place: number) => place <= row % 128, 16, 9],
    ['spare lanes and empty rows', (row: number, place: number) => row < 200 && place < row % 100, 16, 8],
    ['scattered places', (row: number, place: number) => (row * 7 + place * 13) % 5 > 0, 16, 16],
  ])('rows with %s share as many inputs as they can', async (_, sees, ciphertexts, inputs) => {
    const [dim, range] = [128, [-16, 0]];
    const scores = mixed(256, dim, range).map((x, i) => (sees(Math.floor(i / dim), i % dim) ? x : -Infinity));
    const [part] = await partsFor(TOY, { scores, dim, range });
    expect(ciphertextCount(paramsNamed(TOY).slots, part.layout)).toBe(ciphertexts);
    expect(part.ciphertexts).toHaveLength(inputs);
    expect((await accuracyOf(service, { scores, dim, range })).worstBits).toBeGreaterThan(part.bits);
  });

  test('version A bootstraps the main track when its levels run out', async () => {
    const request = { scores: mixed(64, 64, [-2048, 0]), dim: 64, range: [-2048, 0], algorithm: 'a' };
    expect((await partsFor(TOY, request))[0].plan.rounds.some((round) => round.refreshBase)).toBe(true);
    expect((await accuracyOf(service, request)).worstBits).toBeGreaterThan(15.5);
  });

  test.each([
    { rows: 512, dim: 8, width: 16 },
    { rows: 512, dim: 32, width: 128 },
    { rows: 512, dim: 32, width: 128, masked: true },
    { rows: 256, dim: 128, width: 256, algorithm: 'a' },
    { rows: 256, dim: 128, width: 256, algorithm: 'b' },
    { rows: 512, dim: 16, width: 64, bits: 10 },
    { rows: 512, dim: 16, width: 64, bits: 24 },
  ])(
    'the prediction for %o is delivered, with at most 2 bits to spare',
    async ({ rows, dim, width, masked, ...wishes }) => {
      const range = [-width, 0] as const;
      const requests = [1, 2, 3].map((seed) => {
        const hard = seed === 1 ? hardRows(rows, dim, range, seed) : tiedRows(rows, dim, range, seed);
        // Rows of two places at an end of the range are the hardest that a mask can make.
        const pairs = hard.map((_, i) => (i % dim < 2 ? range[Math.floor(i / dim) % 2] : -Infinity));
        return { scores: !masked ? hard : seed === 3 ? pairs : causal(hard, dim), dim, range, ...wishes };
      });
      const [{ bits }] = await partsFor(TOY, requests[0]);
      let worstBits = Infinity;
      for (const request of requests) worstBits = Math.min(worstBits, (await accuracyOf(service, request)).worstBits);
      expect(bits).toBeGreaterThanOrEqual(wishes.bits ?? 18);
      expect(worstBits).toBeGreaterThanOrEqual(bits);
      expect(worstBits).toBeLessThanOrEqual(bits + 2);
    },
  );
});

describe("in the simulator, with n16's noise", () => {
  let service;
  beforeAll(async () => void (service = await openSoftmaxService({ ...QUIET_TOY, params: 'n16', simulate: true })));

  test('any shape, range and mask gets what was predicted', async () => {
    const logUniform = (max: number) =>
      fc.integer({ min: 0, max: 100 }).map((share) => Math.round(max ** (share / 100)));
    const check = async (rows: number, dim: number, width: number, low: number, masked: boolean) => {
      const range = [low, low + width];
      const request = { scores: masked ? causal(mixed(rows, dim, range), dim) : mixed(rows, dim, range), dim, range };
      const { worstBits } = await accuracyOf(service, request);
      expect(worstBits).toBeGreaterThan(Math.max(16, (await partsFor('n16', request))[0].bits));
    };
    const offset = fc.integer({ min: -1e6, max: 1e6 });
    const property = fc.asyncProperty(logUniform(100), logUniform(1024), logUniform(4096), offset, fc.boolean(), check);
    await fc.assert(property, { seed: 3, numRuns: 16, endOnFailure: true });
  });

  test.each([
    [128_256, 256],
    [262_144, 256],
  ])('rows of %i in a range of %i get what was predicted', async (dim, width) => {
    const request = { scores: hardRows(4, dim, [-width, 0], 1), dim, range: [-width, 0] };
    expect((await accuracyOf(service, request)).worstBits).toBeGreaterThan((await partsFor('n16', request))[0].bits);
  });
});
