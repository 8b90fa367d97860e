// A bootstrap's keys depend on its size and on its height. A circuit with many unlike bootstraps keeps to a few of each.
import { rotationTier } from '../keys/key-id.js';
import type { Params } from '../params.js';

/** A small model's width. Fewer slots are hardly faster. */
export const SMALL_BOOTSTRAP = 64;

/** Sizes come in kinds that have the same keys: up to 128 slots, up to 2048, and up to 8192. A kind takes up to 0.5 GB. */
const SIZES = [SMALL_BOOTSTRAP, 128, 256, 512, 1024, 2048, 4096, 8192];
const FEW_SIZES = SIZES.filter((size) => size <= 128 || size > 2048);

export function sharedSize(params: Params, slots: number, fewSizes = false): number {
  return Math.min(params.slots, (fewSizes ? FEW_SIZES : SIZES).find((size) => size >= slots) ?? Infinity);
}

/** The parameters as if the chain ended below its highest tier of keys, which would take 2 GB more. */
export function belowHighestTier(params: Params): Params {
  let { maxLevel } = params;
  while (rotationTier(params, maxLevel).limbs > params.maxLevel) maxLevel--;
  return { ...params, maxLevel };
}
