import { moveMap } from '../packing/move-map.js';
import type { SlotMap } from '../packing/slot-map.js';
import { spreadMaps } from '../packing/spread-map.js';
import { weightMap } from '../packing/weight-map.js';
import type { Step } from './step.js';

export type LinearStep = Extract<Step, { kind: 'move' | 'matmul' }>;

/** By the layout, which each step has its own of and its placed copy shares: the placer and every run then share the map. */
const maps = new WeakMap<object, SlotMap>();

function build(logSlots: number, step: LinearStep): SlotMap {
  const between = { ...step, to: step.layout };
  if (between.kind === 'move') return moveMap(logSlots, between);
  return between.spread ? spreadMaps(logSlots, between)[between.spread] : weightMap(logSlots, between);
}

export function slotMapOf(logSlots: number, step: LinearStep): SlotMap {
  if (!maps.has(step.layout)) maps.set(step.layout, build(logSlots, step));
  return maps.get(step.layout)!;
}
