import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { CiphermaxError } from '../../../support/errors.js';
import { paramsNamed } from '../../../he/params.js';
import { cacheFolder } from '../../../support/paths.js';
import { timeDevice } from '../../../he/ring/device-timing.js';
import { openDevice, type DeviceOptions } from '../../../he/ring/devices.js';
import { Ring } from '../../../he/ring/ring.js';
import { TOY } from '../kit.js';
import { CASES, runCase } from '../operations.js';
import { buildFaultyLoader, MIB } from './support.js';

vi.mock('../../../he/ring/device-timing.js');

const params = paramsNamed(TOY);
const fault = (name: string) => vi.stubEnv('OPENCL_FAULT', name);
const rings: Ring[] = [];
const open = (options: DeviceOptions = {}) =>
  rings[rings.push(Ring.open(params, { device: 'opencl', ...options })) - 1];

function expectFailure(call: () => unknown, code: string, message: RegExp) {
  expect(call).toThrow(
    expect.objectContaining({ constructor: CiphermaxError, code, message: expect.stringMatching(message) }),
  );
}

let loader: string;
beforeAll(() => void (loader = buildFaultyLoader()));
beforeEach(() => void vi.stubEnv('CIPHERMAX_OPENCL_LIBRARY', loader));
afterEach(() => {
  vi.unstubAllEnvs();
  for (const ring of rings.splice(0)) ring.close();
});

describe('choosing a device', () => {
  test('auto takes a GPU, and never an OpenCL device of another kind', () => {
    expect(open({ device: 'auto' }).device!.description).toMatch(/^cpu /);
    fault('poses-as-gpu');
    expect(open({ device: 'auto' }).device!.description).toMatch(/^opencl:0 /);
  });

  test.each(['1.0', '1.1'])('auto skips a GPU with OpenCL %s, and opencl says why it will not do', (version) => {
    fault(`opencl-${version}`);
    const onWarning = vi.fn();
    expect(open({ device: 'auto', onWarning }).device!.description).toMatch(/^cpu /);
    expect(onWarning).toHaveBeenCalledWith(expect.stringMatching(/the kernels need 1.2.*Using the CPU/));
    expectFailure(open, 'DEVICE_FAILED', new RegExp(`has OpenCL ${version}, and the kernels need 1.2`));
  });

  test.each([
    ['faster', 1, /^opencl:0 /],
    ['slower', 3, /^cpu /],
  ])('auto times an integrated GPU, which is %s than the CPU', async (_, gpuTime, expected) => {
    const real = await vi.importActual<any>('../../../he/ring/device-timing.js');
    vi.mocked(timeDevice).mockImplementation((params, device) => {
      real.timeDevice(params, device);
      return device.description.startsWith('cpu') ? 2 : gpuTime;
    });
    fault('integrated');
    const ring = open({ device: 'auto' });
    expect(ring.device!.description).toMatch(expected);
    expect(runCase(ring, CASES.rescaling)).toEqual(runCase(open({ device: 'cpu' }), CASES.rescaling));
  });

  test('a card, and an integrated GPU that is asked for, are taken without a timing', () => {
    vi.mocked(timeDevice).mockClear();
    fault('poses-as-gpu');
    open({ device: 'auto' });
    fault('integrated');
    expect(open().device!.description).toMatch(/^opencl:0 /);
    expect(timeDevice).not.toHaveBeenCalled();
  });

  test('without a loader, auto takes the CPU and opencl says what to install', () => {
    vi.stubEnv('CIPHERMAX_OPENCL_LIBRARY', 'libNoSuchLoader.so');
    expect(open({ device: 'auto' }).device!.description).toMatch(/^cpu /);
    expectFailure(open, 'DEVICE_FAILED', /libNoSuchLoader.*ocl-icd-libopencl1/);
    vi.stubEnv('CIPHERMAX_OPENCL_LIBRARY', 'libm.so.6');
    expectFailure(open, 'DEVICE_FAILED', /libm.so.6 is no OpenCL loader/);
  });

  test('an index names a device, and a wrong one lists those there are', () => {
    expect(open({ device: 'opencl:0' }).device!.description).toMatch(/^opencl:0 /);
    expectFailure(() => open({ device: 'opencl:99' }), 'BAD_ARGUMENT', /opencl:0 \(.*received "opencl:99"/);
    for (const device of ['gpu', 'opencl:', 'opencl:-1', 'cpu:0']) {
      expectFailure(() => openDevice(params, { device }), 'BAD_ARGUMENT', /auto, cpu, cuda, .* or opencl:INDEX/);
    }
  });
});

describe('a faulty device', () => {
  const folder = join(import.meta.dirname, '..', '..', '..', 'he', 'native', 'gpu', 'kernels');
  const sources = readdirSync(folder).map((file) => readFileSync(join(folder, file), 'utf8'));
  const kernels = [...sources.join('\n').matchAll(/^KERNEL\((\w+)\)/gm)].map(([, name]) => name);

  test.each(kernels)('is refused if it skips %s', (kernel) => {
    fault(kernel);
    expectFailure(open, 'DEVICE_FAILED', /another result than the CPU/);
  });

  test.each([
    ['lost', 'DEVICE_FAILED', /could not run a kernel \(OpenCL error -5\)/],
    ['quiet-kernel', 'DEVICE_FAILED', /could not run a kernel \(OpenCL error -5\)/],
    ['one-quiet-kernel', 'DEVICE_FAILED', /could not run a kernel \(OpenCL error -5\)/],
    ['quiet-write', 'DEVICE_FAILED', /could not take data/],
    ['quiet-read', 'DEVICE_FAILED', /could not return data/],
    ['late-allocation', 'OUT_OF_MEMORY', /lower CIPHERMAX_DEVICE_MEMORY/],
  ])('that reports %s gives no result from then on', (name, code, message) => {
    const ring = open();
    fault(name);
    expectFailure(() => runCase(ring, CASES.rescaling), code, message);
    fault('');
    expectFailure(() => runCase(ring, CASES.rescaling), 'DEVICE_FAILED', /failed earlier/);
  });

  test('is refused if its tables fail to arrive, though the call succeeded', () => {
    fault('quiet-blocking-write');
    expectFailure(open, 'DEVICE_FAILED', /could not take its tables/);
  });
});

describe('device memory', () => {
  const ALL = { limbs: params.primes.length, special: 0 };

  /** Makes polynomials of many sizes on the device, and then sums them all, the oldest first. */
  const crowd = (ring: Ring, make) => {
    const x = make({ ...ALL, polys: 1 });
    const made = Array.from({ length: 120 }, (_, i) =>
      ring.sum({ limbs: 36 - ((7 * i) % 30), special: 0 }, { terms: [[x, BigInt(i + 2)]] }),
    );
    return made.reduce((total, next) => ring.sum({ limbs: 7, special: 0 }, { products: [[total, next]] }));
  };

  test('spreads over eight slabs of the largest allocation, and spills results when those are full', () => {
    fault('small-allocations');
    const ring = open();
    const before = ring.native!.finish();
    expect(runCase(ring, crowd)).toEqual(runCase(open({ device: 'cpu' }), crowd));
    const after = ring.native!.finish();
    expect(after.peakBytes - after.bytesInUse).toBe(64 * MIB);
    expect(after.bytesToHost - before.bytesToHost).toBeGreaterThan(16 * MIB);
  });

  const leaveFree = (name: string, mebibytes: number) => fault(name).stubEnv('OPENCL_FREE_MIB', String(mebibytes));

  test.each(['full-at-allocation', 'full-at-first-use', 'quietly-full-at-first-use'])(
    'shrinks to what other programs have left (%s)',
    (name) => {
      leaveFree(name, 40);
      const ring = open();
      expect(runCase(ring, crowd)).toEqual(runCase(open({ device: 'cpu' }), crowd));
      const { peakBytes, refusedSlabs } = ring.native!.finish();
      expect(refusedSlabs).toBeGreaterThan(0);
      expect(peakBytes).toBeGreaterThan(32 * MIB);
      expect(peakBytes).toBeLessThanOrEqual(40 * MIB);
    },
  );

  test('opens with a smaller budget if the driver runs out only at a launch', () => {
    leaveFree('full-at-launch', 40);
    expect(runCase(open(), CASES.rescaling)).toEqual(runCase(open({ device: 'cpu' }), CASES.rescaling));
  });

  test('says so when other programs have left next to nothing', () => {
    leaveFree('full-at-allocation', 3);
    expectFailure(open, 'OUT_OF_MEMORY', /the driver gave only \d+ MiB. Stop other programs/);
  });

  test('makes room for operands that lie in the way of each other', () => {
    const split = (ring: Ring, make) => {
      const [, middle] = [make({ ...ALL, count: 4, polys: 1 }), make({ ...ALL, count: 7, polys: 1 })];
      return ring.sum(ALL, { terms: [[middle, 3n]] });
    };
    expect(runCase(open({ memory: 21 * MIB }), split)).toEqual(runCase(open({ device: 'cpu' }), split));
  });

  test('gives the room of keys that are no longer used to those that are', () => {
    const ring = open({ memory: 21 * MIB });
    const uploaded = () => ring.native!.finish().bytesToDevice;
    runCase(ring, (_, make) => {
      const used = Array.from({ length: 300 }, () => make({ limbs: 3, polys: 1 })).slice(0, 100);
      const cycle = () =>
        used.map((key) => ring.free(ring.lasting(() => ring.sum({ limbs: 1, special: 0 }, { terms: [[key, 2n]] }))));
      for (let i = 0; i < 30; i++) cycle();
      const before = uploaded();
      cycle();
      expect(uploaded()).toBe(before);
      return [];
    });
  });

  test('refuses what cannot fit the budget, and works on afterwards', () => {
    vi.stubEnv('CIPHERMAX_DEVICE_MEMORY', '21MiB');
    const ring = open();
    expectFailure(() => ring.allocate({ ...ALL, count: 20 }), 'OUT_OF_MEMORY', /A buffer of 23 MiB/);
    const large = ring.allocate({ ...ALL, count: 10 });
    expectFailure(
      () => ring.sum(ALL, { terms: [[large, 1n]] }),
      'OUT_OF_MEMORY',
      /needs 23 MiB.*CIPHERMAX_DEVICE_MEMORY/,
    );
    expect(runCase(ring, CASES.rescaling)).toEqual(runCase(open({ device: 'cpu' }), CASES.rescaling));
    expect(ring.native!.finish().peakBytes).toBeLessThanOrEqual(21 * MIB);
  });
});

describe('the program cache', () => {
  const programs = () => readdirSync(join(cacheFolder(), 'opencl')).map((file) => join(cacheFolder(), 'opencl', file));
  beforeEach(({ task }) => void vi.stubEnv('CIPHERMAX_CACHE', join(cacheFolder(), task.id)));

  test('spares the compiler for the same source, but not for another', () => {
    open();
    fault('compiler');
    open();
    expectFailure(() => open({ group: 32 }), 'DEVICE_FAILED', /did not compile the kernels[^]*unknown type name/);
    expect(programs()).toHaveLength(1);
  });

  test('keeps a program for each driver', () => {
    open();
    fault('new-driver');
    open();
    expect(programs()).toHaveLength(2);
  });

  test('replaces a damaged program, and one that the driver refuses', () => {
    open();
    const [path] = programs();
    const refused = Buffer.from('not a program');
    for (const bytes of [
      readFileSync(path).subarray(0, 999),
      Buffer.concat([createHash('sha256').update(refused).digest(), refused]),
    ]) {
      writeFileSync(path, bytes);
      open();
      expect(readFileSync(path).length).toBeGreaterThan(999);
    }
  });

  test('is not needed', () => {
    vi.stubEnv('CIPHERMAX_CACHE', join(loader, 'below-a-file'));
    expect(open().device!.description).toMatch(/^opencl:0 /);
  });
});
