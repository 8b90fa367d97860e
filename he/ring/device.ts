import type { NativeDevice } from './addon.js';

/** What a GPU has beyond the CPU. */
export interface Card {
  /** The most bytes that it takes, and the most in one piece. */
  readonly budget: number;
  readonly slabBytes: number;
  /** Without doubles the host encodes for it, and so nothing is recorded. */
  readonly encodes: boolean;
}

export interface Device {
  readonly native: NativeDevice;
  /** What opens this very device again, as in "cuda:0". */
  readonly name: string;
  /** For people, as in "cpu (avx2, 4 threads)". */
  readonly description: string;
  /** How many ciphertexts one call should cover. */
  readonly stackSize: number;
  /** What it can hold without taking the host's memory. */
  readonly ownBytes: number;
  readonly card?: Card;
  /** After OUT_OF_MEMORY: the budget to open it again with, if its driver was short of memory and less may do. */
  readonly smallerBudget?: () => number | undefined;
}
