import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { paramsNamed } from '../../../he/params.js';
import { Ring } from '../../../he/ring/ring.js';
import { TOY } from '../kit.js';
import { CASES, runCase } from '../operations.js';
import { extremeRing, MIB } from './support.js';

describe.each([
  ['the toy ring', paramsNamed(TOY), {}],
  [
    'the toy ring, in doubles, in groups of 32 and with 22 MiB',
    paramsNamed(TOY),
    { doubles: true, group: 32, memory: 22 * MIB },
  ],
  ['primes of 32 to 60 bits at N = 2^13, in groups of 1024', extremeRing(13), { group: 1024 }],
])('on %s', (_, params, options) => {
  let cpu: Ring;
  let device: Ring;
  beforeAll(() => {
    cpu = Ring.open(params, { device: 'cpu', threads: 1 });
    device = Ring.open(params, { device: 'opencl', ...options });
  });
  afterAll(() => [cpu, device].forEach((ring) => ring?.close()));

  test.each(Object.entries(CASES))('%s equals the CPU bit for bit', (_, run) => {
    for (const largest of [false, true]) expect(runCase(device, run, largest)).toEqual(runCase(cpu, run, largest));
  });

  test('a sum of more products than 128 bits hold is exact', () => {
    const run = (ring: Ring, make) => {
      const x = make({ count: 20, limbs: 1 });
      return ring.sum(x, { products: Array(20).fill([x, x]), collapse: true });
    };
    expect(runCase(device, run, true)).toEqual(runCase(cpu, run, true));
  });

  test('a stack takes no more launches than one ciphertext', () => {
    const launches = (count: number) => {
      const before = device.native!.finish().launches;
      runCase(device, (ring, make) => {
        const key = make({ limbs: 4, special: 2, count: 2 });
        const x = make({ count });
        return ring.divide(ring.switchKeys(ring.sum(x, { products: [[x, x]] }), key, [{ galois: 1, key }]), 4, 3);
      });
      return device.native!.finish().launches - before;
    };
    expect([launches(1), launches(6)]).toEqual([10, 10]);
  });
});
