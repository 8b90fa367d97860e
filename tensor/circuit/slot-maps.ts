import { moveMap } from '../packing/move-map.js';
import type { SlotMap } from '../packing/slot-map.js';
import { weightMap } from '../packing/weight-map.js';
import type { Step } from './step.js';

export type LinearStep = Extract<Step, { kind: 'move' | 'matmul' }>;

/** By the layout, which each step has its own of and its placed copy shares: the placer and every run then share the map. */
const maps = new WeakMap<object, SlotMap>();

export function slotMapOf(logSlots: number, step: LinearStep): SlotMap {
  const key = step.layout;
  if (!maps.has(key)) {
    const between = { ...step, to: step.layout };
    maps.set(key, between.kind === 'move' ? moveMap(logSlots, between) : weightMap(logSlots, between));
  }
  return maps.get(key)!;
}
