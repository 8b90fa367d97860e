// A matrix of weights as one product of plain numbers. Its diagonals are mostly zeros and copies. Rows and replicas all
// meet the same entries, so they are the lanes of the product. Each output reads a band of the inputs: those that the
// offsets reach from its slot.
import type { BandPlan } from '../ring/addon.js';
import type { RealEntries } from './entries.js';
import { checkMatrix, type RealMatrix } from './matrix.js';

export type WeightEntries = Extract<RealEntries, { rule: 'weights' }>;

/** The bits of a slot's number on which a table depends. */
function tellingBits(table: Int32Array): number {
  let bits = 0;
  for (let bit = 1; bit < table.length; bit *= 2) {
    for (let slot = bit; slot < table.length && !(bits & bit); slot = (slot + 1) | bit) {
      if (table[slot] !== table[slot - bit]) bits |= bit;
    }
  }
  return bits;
}

/** The numbers that have no other bits than these, in ascending order. */
function numbersWithin(bits: number): number[] {
  const numbers = [0];
  for (let number = bits & -bits; number !== 0; number = (number - bits) & bits) numbers.push(number);
  return numbers;
}

/** The first and the last of each run of offsets that are `stride` apart. */
function runsOf(offsets: readonly number[], stride: number): [number, number][] {
  const runs: [number, number][] = [];
  for (const offset of offsets) {
    if (runs.at(-1)?.[1] === offset - stride) runs.at(-1)![1] = offset;
    else runs.push([offset, offset]);
  }
  return runs;
}

/** How many of some ascending numbers are below a limit. */
function countBelow(numbers: readonly number[], limit: number): number {
  let low = 0;
  for (let high = numbers.length; low < high;) {
    const middle = (low + high) >> 1;
    if (numbers[middle] < limit) low = middle + 1;
    else high = middle;
  }
  return low;
}

export function bandPlan(
  matrix: RealMatrix,
  { width, inputs, outputs, rowBits }: WeightEntries,
  slots: number,
): BandPlan {
  checkMatrix(matrix);
  const { period, offsets } = matrix;
  const offsetBits = offsets.reduce((all, offset) => all | offset, 0);
  const stride = offsetBits & -offsetBits || period;
  // An input has these bits in common with each output that reads it.
  const shared = rowBits | (stride - 1);
  const idle = shared & (period - 1) & ~tellingBits(inputs) & ~tellingBits(outputs);
  const groups = new Map<number, { readonly targets: number[]; readonly places: number[] }>();
  const targets = numbersWithin((period - 1) & ~idle).filter((slot) => outputs[slot & (outputs.length - 1)] >= 0);
  for (const slot of targets) {
    if (!groups.has(slot & shared)) groups.set(slot & shared, { targets: [], places: [] });
    groups.get(slot & shared)!.targets.push(slot);
  }
  const lowestStep = ~idle & (idle + 1);
  for (let place = offsets[0] & -lowestStep; place < period + offsets.at(-1)!; place += lowestStep) {
    if (inputs[place & (inputs.length - 1)] >= 0) groups.get(place & shared)?.places.push(place);
  }

  const runs = runsOf(offsets, stride);
  const bands: number[] = [];
  let start = 0;
  for (const { targets, places } of groups.values()) {
    for (const slot of targets) {
      const row = outputs[slot & (outputs.length - 1)] * width;
      const before = bands.length;
      for (const [low, high] of runs) {
        const first = start + countBelow(places, slot + low);
        const end = start + countBelow(places, slot + high + 1);
        if (bands.length > before && bands.at(-1) === first) bands[bands.length - 1] = end;
        else if (first < end) bands.push(slot, row, first, end);
      }
    }
    start += places.length;
  }
  const places = [...groups.values()].flatMap((group) => group.places);
  const shifts = new Int32Array(numbersWithin(idle | (slots - period)));
  return {
    bands: new Int32Array(bands),
    sources: new Int32Array(places.map((place) => place & (slots - 1))),
    columns: new Int32Array(places.map((place) => inputs[place & (inputs.length - 1)])),
    shifts,
    outShifts: shifts,
  };
}
