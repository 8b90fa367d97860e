// A bootstrap's keys depend on its size and on its height. A circuit with many unlike bootstraps keeps to a few of each.
import { rotationTier } from '../keys/key-id.js';
import type { Params } from '../params.js';

/** The largest size that each set of keys from the sparse secret serves well. A smaller value is just repeated. */
const SIZES = JSON.parse(process.env.SZ ?? '[64, 1024, 8192]') as number[];

export function sharedSize(params: Params, slots: number): number {
  return Math.min(params.slots, SIZES.find((size) => size >= slots) ?? Infinity);
}

/** The parameters as if the chain ended below its highest tier of keys, which would take 2 GB more. */
export function belowHighestTier(params: Params): Params {
  let { maxLevel } = params;
  while (rotationTier(params, maxLevel).limbs > params.maxLevel) maxLevel--;
  return { ...params, maxLevel };
}
