import { afterEach, expect, test, vi } from 'vitest';
import { paramsNamed } from '../../../he/params.js';
import type { GpuInfo } from '../../../he/ring/addon.js';
import { bestGpu } from '../../../he/ring/opencl-devices.js';
import { fitToDevice } from '../../../he/ring/gpu-fit.js';
import { extremeRing } from './support.js';

const GIB = 2 ** 30;
const params = paramsNamed('n16');
const card = (gib: number, rest: Partial<GpuInfo> = {}): GpuInfo => ({
  ...{ index: 0, platform: 'A platform', name: 'A card', driver: '1', gpu: true, sharesHostMemory: false },
  ...{ memoryBytes: gib * GIB, largestAllocation: (gib * GIB) / 4, localBytes: 48 * 1024, largestGroup: 1024 },
  ...rest,
});

afterEach(() => vi.unstubAllEnvs());

test('a card of 8 GB takes the 16 ciphertexts of a LLaMa-128 layer as one stack', () => {
  expect(fitToDevice(params, card(7.5))).toMatchObject({ budget: 6 * GIB, stackSize: 16, group: 256, tile: 2048 });
});

test("a card's budget is its own, and an integrated GPU's is the host's", () => {
  const own = [false, true].map((sharesHostMemory) => fitToDevice(params, card(7.5, { sharesHostMemory })).ownBytes);
  expect(own).toEqual([6 * GIB, 0]);
});

test.each([1, 2, 4, 8, 24, 80, 192])('the pool of a card of %i GiB keeps to its limits and holds a stack', (gib) => {
  for (const largestAllocation of [GIB / 4, (gib * GIB) / 4, gib * GIB]) {
    const { slabs, slabBytes, stackSize } = fitToDevice(params, card(gib, { largestAllocation }));
    expect(slabs).toBeLessThanOrEqual(8);
    expect(slabBytes).toBeLessThanOrEqual(largestAllocation);
    expect(slabs * slabBytes).toBeLessThan(0.8 * gib * GIB);
    expect(slabs * slabBytes).toBeGreaterThanOrEqual(Math.min(0.75 * gib * GIB, 8 * largestAllocation));
    expect(slabBytes).toBeGreaterThanOrEqual(stackSize * 3 * params.primes.length * 8 * params.degree);
  }
});

test('tiles and groups shrink to the device, down to what the NTT needs', () => {
  expect(fitToDevice(params, card(8, { localBytes: 12000, largestGroup: 96 }))).toMatchObject({
    tile: 1024,
    group: 64,
  });
  expect(() => fitToDevice(params, card(8, { localBytes: 2048 }))).toThrow(/2048 bytes of local memory/);
  expect(() => fitToDevice(params, card(0.25))).toThrow(/too little memory/);
});

test.each([
  ['6GiB', 6 * GIB],
  ['1.5g', 1.5 * GIB],
  [' 4096 MiB ', 4 * GIB],
  ['7GB', 7e9],
])('CIPHERMAX_DEVICE_MEMORY=%s sets the budget', (text, budget) => {
  vi.stubEnv('CIPHERMAX_DEVICE_MEMORY', text);
  expect(fitToDevice(params, card(8)).budget).toBe(budget);
});

test.each([
  ...['6', '9GiB', '1MiB', '-1G', 'lots', '6 constructor'].map((text) => ['CIPHERMAX_DEVICE_MEMORY', text, '8192MiB']),
  ...['0', '48', '2048', 'many'].map((text) => ['CIPHERMAX_OPENCL_GROUP', text, 'a power of two up to 1024']),
])('%s=%s is refused', (name, text, bound) => {
  vi.stubEnv(name, text);
  expect(() => fitToDevice(params, card(8))).toThrow(new RegExp(`${name}.*${bound}, received "${text}"`));
});

test('the NTT runs in doubles where they are fast and the primes allow it', () => {
  const cards = [
    { doublesSlowdown: 2 },
    { doublesSlowdown: 64, name: 'NVIDIA A100-SXM4-80GB' },
    { doublesSlowdown: 64, name: 'NVIDIA RTX A1000' },
    { doublesSlowdown: 0 },
  ].map((rest) => card(8, rest));
  expect(cards.map((each) => fitToDevice(params, each).doubles)).toEqual([true, true, false, false]);
  expect(fitToDevice(extremeRing(12), cards[0]).doubles).toBe(false);
  vi.stubEnv('CIPHERMAX_GPU_NTT', 'doubles');
  expect(fitToDevice(params, cards[2]).doubles).toBe(true);
  expect(() => fitToDevice(params, cards[3])).toThrow(/cannot run in doubles/);
});

test('the best GPU is a card before an integrated one, and then the largest', () => {
  const devices = [card(64, { gpu: false }), card(32, { sharesHostMemory: true }), card(8), card(16)];
  expect([4, 2, 1].map((count) => bestGpu(devices.slice(0, count)))).toEqual([devices[3], devices[1], undefined]);
});
