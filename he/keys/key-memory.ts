// What the client's side takes in memory. Under `ulimit` it is checked first, since V8 cannot survive running out.
import { availableParallelism } from 'node:os';
import { checkProcessLimits } from '../../support/memory.js';
import type { Params } from '../params.js';

/** The CPU back end takes limbs in slabs of 32 MiB, with 2 MiB to align them. */
const SLAB_BYTES = 34 * 2 ** 20;
const THREAD_STACK_BYTES = 8 * 2 ** 20;
/** For each prime: 4 of NTT tables, 1 of the secret, 3 to make or check the public key, and 2 of its bytes. */
const LIMBS_A_PRIME = 10;
/** At most, while the next is made. */
export const KEYS_BEING_WRITTEN = 3;
/** Those, a key's digits, and the last key's garbage. */
const COPIES_OF_A_KEY = KEYS_BEING_WRITTEN + 2;

export function checkRoomToOpen({ degree, primes }: Params, threads: number = availableParallelism()): void {
  const stacks = Number.isInteger(threads) ? (threads - 1) * THREAD_STACK_BYTES : 0;
  checkProcessLimits('Opening the keys', 8 * degree * primes.length * LIMBS_A_PRIME + SLAB_BYTES + stacks);
}

export function checkRoomToMake(largestKeyBytes: number): void {
  checkProcessLimits('Making keys', COPIES_OF_A_KEY * largestKeyBytes + SLAB_BYTES);
}
