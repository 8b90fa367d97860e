import { afterEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { paramsNamed } from '../../../he/params.js';
import type { DeviceOptions } from '../../../he/ring/devices.js';
import { Ring } from '../../../he/ring/ring.js';
import { HAS_CUDA_TOOLS } from '../../../scripts/cuda-tools.js';
import { TOY } from '../kit.js';
import { extremeRing, MIB } from '../opencl/support.js';
import { CASES, runCase } from '../operations.js';
import { standInDriver } from './support.js';

const params = paramsNamed(TOY);
const fault = (name: string) => vi.stubEnv('CUDA_FAULT', name);
const rings: Ring[] = [];
const open = (options: DeviceOptions = {}) => rings[rings.push(Ring.open(params, { device: 'cuda', ...options })) - 1];
const failure = (code: string, message: RegExp) =>
  expect.objectContaining({ code, message: expect.stringMatching(message) });

function auto() {
  const warnings: string[] = [];
  const { description } = open({ device: 'auto', onWarning: (message) => warnings.push(message) }).device!;
  return { description, warnings };
}

describe.skipIf(!HAS_CUDA_TOOLS)('on the stand-in driver', () => {
  let env: Record<string, string>;
  beforeAll(async () => void (env = await standInDriver((build) => build.params.insecure)));
  beforeEach(() => Object.entries(env).forEach(([name, value]) => vi.stubEnv(name, value)));
  afterEach(() => {
    for (const ring of rings.splice(0)) ring.close();
    vi.unstubAllEnvs();
  });

  test('every operation equals the CPU bit for bit, in integers and in doubles, on two contexts at once', () => {
    const [cpu, integers, doubles] = [open({ device: 'cpu' }), open({ memory: 22 * MIB }), open({ doubles: true })];
    for (const [name, run] of Object.entries(CASES)) {
      for (const largest of [false, true]) {
        const expected = runCase(cpu, run, largest);
        for (const card of [integers, doubles]) expect(runCase(card, run, largest), name).toEqual(expected);
      }
    }
  });

  test('uploads that go round the pinned memory arrive whole', () => {
    const many = (ring: Ring) => {
      const x = ring.allocate({ limbs: 1, special: 0, polys: 2, count: 550 });
      for (let limb = 0; limb < x.count * x.polys; limb++) {
        ring.native!.write(x.handle, limb, new Uint8Array(new BigUint64Array(x.words).fill(BigInt(limb)).buffer));
      }
      return ring.sum(x, { products: [[x, x]], collapse: true });
    };
    expect(runCase(open(), many)).toEqual(runCase(open({ device: 'cpu' }), many));
  });

  test('auto takes the card without a warning, and an index names it', () => {
    expect(auto()).toEqual({ description: 'cuda:0 (Stand-in)', warnings: [] });
    expect(open({ device: 'cuda:0' }).device!.description).toBe('cuda:0 (Stand-in)');
    expect(() => open({ device: 'cuda:1' })).toThrow(failure('BAD_ARGUMENT', /cuda:0 \(Stand-in\).*"cuda:1"/));
  });

  test.each([
    ['old-card', /compute capability 5\.2, and CUDA's kernels need 6\.0/],
    ['old-driver', /driver for CUDA 11\.8, and the kernels need 12\.0\. Install .* 525/],
    ['mismatch', /driver did not start \(CUDA error 803\).*restart/],
  ])('with %s, cuda is refused and auto says why it takes the CPU', (name, reason) => {
    fault(name);
    expect(open).toThrow(failure('DEVICE_FAILED', reason));
    const { description, warnings } = auto();
    expect(description).toMatch(/^cpu /);
    expect(warnings).toEqual([expect.stringMatching(new RegExp(`${reason.source}.*Using the CPU`))]);
  });

  test('a card that is hidden on purpose draws no warning', () => {
    fault('no-card').stubEnv('CUDA_VISIBLE_DEVICES', '');
    expect(auto()).toEqual({ description: expect.stringMatching(/^cpu /), warnings: [] });
    expect(open).toThrow(failure('DEVICE_FAILED', /CUDA_VISIBLE_DEVICES/));
  });

  test('without the driver, cuda says what to install', () => {
    vi.stubEnv('CIPHERMAX_CUDA_LIBRARY', 'libNoSuchDriver.so');
    expect(open).toThrow(failure('DEVICE_FAILED', /libNoSuchDriver.*Install NVIDIA's driver.*--gpus all/));
  });

  test.each([
    ['compiler', 'DEVICE_FAILED', /did not compile the kernels[^]*ptxas fatal/],
    ['no-room-for-a-context', 'OUT_OF_MEMORY', /Stop other programs/],
    ['lost', 'DEVICE_FAILED', /CUDA error 719: launch failure/],
    ['convert_columns', 'DEVICE_FAILED', /another result than the CPU/],
  ])('a card that fails with %s is refused, and auto puts nothing in its place', (name, code, message) => {
    fault(name);
    expect(auto).toThrow(failure(code, message));
  });

  test('a card that is lost gives no result from then on, until it is opened again', () => {
    const ring = open();
    fault('lost');
    expect(() => runCase(ring, CASES.rescaling)).toThrow(failure('DEVICE_FAILED', /719/));
    fault('');
    expect(() => runCase(ring, CASES.rescaling)).toThrow(failure('DEVICE_FAILED', /failed earlier/));
    expect(runCase(open(), CASES.rescaling)).toEqual(runCase(open({ device: 'cpu' }), CASES.rescaling));
  });

  test('a card that is nearly full is used as far as it goes, and a full one says so', () => {
    vi.stubEnv('CUDA_FREE_MIB', '3');
    expect(open).toThrow(failure('OUT_OF_MEMORY', /Stop other programs/));
    vi.stubEnv('CUDA_FREE_MIB', '12');
    const ring = open();
    expect(runCase(ring, CASES.relinearization)).toEqual(runCase(open({ device: 'cpu' }), CASES.relinearization));
    expect(ring.native!.finish().refusedSlabs).toBeGreaterThan(0);
  });

  test('rings and groups that no PTX is made for are refused', () => {
    expect(() => Ring.open(extremeRing(12), { device: 'cuda' })).toThrow(/built for n16 and insecure-n12 only/);
    expect(() => open({ group: 32 })).toThrow(/CIPHERMAX_CUDA_GROUP to be 256/);
  });
});
