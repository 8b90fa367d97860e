// The simulator's memory. A scope frees what a ring's scope would, and the next operations fill the same arrays.
import { Scopes } from './scopes.js';

/** The items of one stack. They are emptied when freed, so a later use fails as it would on a device. */
type Items = readonly Float64Array[];

/** What is freed beyond this is left to the garbage collector. */
const MAX_SPARE_BYTES = 2 ** 27;

function stacksIn(value: unknown, found: Set<Items> = new Set()): Set<Items> {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return found;
  if ('items' in value) return found.add(value.items as Items);
  for (const part of Object.values(value)) stacksIn(part, found);
  return found;
}

export class SlotPool {
  private readonly scopes: Scopes<Items> = new Scopes(stacksIn, (stacks) => {
    for (const items of stacks) for (const array of (items as Float64Array[]).splice(0)) this.give(array);
  });
  private readonly spare: Float64Array[] = [];

  constructor(private readonly slots: number) {}

  /** Its values are whatever was last there. */
  take(): Float64Array {
    return this.spare.pop() ?? new Float64Array(this.slots);
  }

  give(array: Float64Array): void {
    if (array.length === this.slots && this.spare.length * array.byteLength < MAX_SPARE_BYTES) this.spare.push(array);
  }

  /** They then belong to the innermost scope, if there is one. */
  own(items: Items): Items {
    this.scopes.own(items);
    return items;
  }

  scope<T>(body: () => T, consumed?: unknown): T {
    return this.scopes.run(body, consumed);
  }
}
