// A bootstrap's keys depend on its size and on its height. A circuit with many unlike bootstraps keeps to a few of each.
import { rotationTier } from '../keys/key-id.js';
import type { Params } from '../params.js';

/** A small model's width. Fewer slots are hardly faster. */
export const SMALL_BOOTSTRAP = 64;

/** Sizes come in kinds that have the same keys: up to 128 slots, up to 2048, and up to 8192. A kind takes up to 0.5 GB. */
const SIZES = [SMALL_BOOTSTRAP, 128, 256, 512, 1024, 2048, 4096, 8192];
const FEW_SIZES = SIZES.filter((size) => size <= 128 || size > 2048);
/** 4096 has matrices of its own, and 0.3 GB of keys for the one level more that it can reach. */
const FEWEST_SIZES = FEW_SIZES.filter((size) => size !== 4096);

/** `fewest` is for a circuit that needs 8192 slots in any case. */
export type FewSizes = boolean | 'fewest';

export function sharedSize(params: Params, slots: number, fewSizes: FewSizes = false): number {
  const few = fewSizes === 'fewest' ? FEWEST_SIZES : FEW_SIZES;
  return Math.min(params.slots, (fewSizes ? few : SIZES).find((size) => size >= slots) ?? Infinity);
}

/** The parameters as if the chain ended below its highest tier of keys, which would take 2 GB more. */
export function belowHighestTier(params: Params): Params {
  let { maxLevel } = params;
  while (rotationTier(params, maxLevel).limbs > params.maxLevel) maxLevel--;
  return { ...params, maxLevel };
}
