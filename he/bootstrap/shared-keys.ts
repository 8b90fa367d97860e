// A bootstrap's keys depend on its size and on its height. A circuit with many unlike bootstraps keeps to a few of each.
import { rotationTier } from '../keys/key-id.js';
import type { Params } from '../params.js';

/** A small model's width. Fewer slots are hardly faster. */
export const SMALL_BOOTSTRAP = 64;

/**
 * Each size takes up to 0.7 GB of keys. 1024 holds a larger model's width, and its transform takes a level less than
 * that of 8192, which is the most that two input levels serve.
 */
const SIZES = [SMALL_BOOTSTRAP, 1024, 8192];
/** A small model would use 1024 only for its first 16 tokens, which is not worth the memory. */
const FEW_SIZES = [SMALL_BOOTSTRAP, 8192];

export function sharedSize(params: Params, slots: number, fewSizes = false): number {
  return Math.min(params.slots, (fewSizes ? FEW_SIZES : SIZES).find((size) => size >= slots) ?? Infinity);
}

/** The parameters as if the chain ended below its highest tier of keys, which would take 2 GB more. */
export function belowHighestTier(params: Params): Params {
  let { maxLevel } = params;
  while (rotationTier(params, maxLevel).limbs > params.maxLevel) maxLevel--;
  return { ...params, maxLevel };
}
