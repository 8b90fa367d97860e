// The ways to scale a program by column, from what a survey found.
import type { Constant } from '../../constant.js';
import type { FloatTensor } from '../../floats.js';
import { groupsOf, type ColumnGroup } from './groups.js';
import { COLUMN_GAP, isOne, largestOf, ONE, over, sizesOf, unitsOf } from './sizes.js';
import { argumentKey, type InputShift, type Survey } from './survey.js';

export interface Scaling {
  /** By key. Without an entry, all parts of a value count as alike. */
  readonly sizes: ReadonlyMap<string, FloatTensor>;
  /** By the key of an input: the constant that the client adds, since it cancels most of the input. */
  readonly shifts: ReadonlyMap<string, InputShift>;
  /** By the key of a function that takes a polynomial for each group. */
  readonly groups: ReadonlyMap<string, readonly ColumnGroup[]>;
  /** By key, the constants in their new units, which every sample meets again. */
  readonly constants: Map<string, Constant>;
}

export const UNSCALED: Scaling = { sizes: new Map(), shifts: new Map(), groups: new Map(), constants: new Map() };

export function unitsOfInput({ sizes, shifts }: Scaling, key: string): FloatTensor {
  return unitsOf(sizes.get(shifts.get(key)?.key ?? key) ?? ONE);
}

/** A shift is stored among a program's fields, and not among its constants. */
const MAX_SHIFT_VALUES = 2 ** 15;

/** Those that would change the circuit, in the order of their cost. `inputs` are the keys of those that may be shifted. */
export function scalingsOf(survey: Survey, inputs: readonly string[]): Scaling[] {
  const sizes = new Map([...survey.peaks].map(([key, peaks]) => [key, sizesOf(peaks)]));
  const cancels = (input: string, { key, by }: InputShift): boolean =>
    by.data.length <= MAX_SHIFT_VALUES && largestOf(over(sizes.get(input)!, sizes.get(key)!)) > COLUMN_GAP;
  const shifts = new Map([...survey.shifts].filter(([key, shift]) => inputs.includes(key) && cancels(key, shift)));
  if (shifts.size === 0 && [...sizes.values()].map(unitsOf).every(isOne)) return [];
  const groups = new Map<string, ColumnGroup[]>();
  for (const [key, sample] of survey.firstArguments) {
    const found = groupsOf(sizes.get(argumentKey(key))!, sizes.get(key)!, sample);
    if (found.length > 1 || found[0].unit !== 1) groups.set(key, found);
  }
  const whole: Scaling = { sizes, shifts, groups: new Map(), constants: new Map() };
  return groups.size > 0 ? [whole, { sizes, shifts, groups, constants: new Map() }] : [whole];
}
