// A quick timing of a device, for choosing between an integrated GPU and the CPU beside it.
import type { Params } from '../params.js';
import type { Device } from './device.js';
import { Work } from './work.js';

/** A key switch in the middle of the chain, with three digits: a circuit spends most of its time in such steps. */
const SHAPE = { limbs: 12, special: 4, digits: 3 };
/** Enough to fill a GPU. */
const LARGEST_STACK = 4;
/** The first run also pays for the driver's set-up and for fresh pages, so the best one counts. */
const RUNS = 3;

/** The tally of what `timeDevice` times. */
export function timedWork({ degree }: Params): Work {
  const { limbs, special, digits } = SHAPE;
  const work = new Work();
  work.switchKeys(1, limbs, { count: digits, polys: 2, limbs, special, words: degree }, 1);
  work.divide(2, 1 + special, limbs - 1);
  return work;
}

/** The milliseconds that squaring one ciphertext takes. */
export function timeDevice({ degree }: Params, { native, stackSize }: Device): number {
  const { limbs, special, digits } = SHAPE;
  const count = Math.min(stackSize, LARGEST_STACK);
  // The kernels take the same time on any values, so zeros will do.
  const zeros = new Uint8Array(8 * degree);
  const filled = (items: number, extra: number): number => {
    const handle = native.allocate(items, 2, limbs, extra, degree);
    for (let limb = 0; limb < items * 2 * (limbs + extra); limb++) native.write(handle, limb, zeros);
    return handle;
  };
  const x = filled(count, 0);
  const key = filled(digits, special);
  const out = native.allocate(count, 2, limbs - 1, 0, degree);
  const times = Array.from({ length: RUNS }, () => {
    native.finish();
    const start = performance.now();
    native.rescale(out, [x, x], [], new BigUint64Array(limbs), key);
    native.finish();
    return performance.now() - start;
  });
  for (const handle of [x, key, out]) native.free(handle);
  return Math.min(...times) / count;
}
