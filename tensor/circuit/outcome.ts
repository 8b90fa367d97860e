// What the kernels of steps read and give.
import type { Stack } from '../../he/evaluator.js';
import type { Parts } from '../../he/polynomial/parts.js';
import type { Checks } from './checks.js';
import type { PlacedStep } from './step.js';

/** A value's ciphertexts by their number. One that is absent is all zero. */
export type Ciphertexts<C> = Record<number, C | undefined>;

export interface StepInput<C> {
  readonly ciphertexts: Ciphertexts<C>;
  /** The bits of a ciphertext's number that it depends on. */
  readonly mask: number;
  /** In place of the ciphertexts, for a product that joins them. */
  readonly parts?: Outcome<C>['parts'];
}

export interface Outcome<C> {
  readonly ciphertexts: Ciphertexts<C>;
  readonly checks: Checks<C>;
  /** Of a polynomial, by the number of the ciphertext. */
  readonly parts?: Record<number, Parts<C> | undefined>;
  /** The results of the steps that ran beside this one. */
  readonly beside?: readonly Ciphertexts<C>[];
}

export type Of<Kind> = PlacedStep & { kind: Kind };

/** The primes are within 2^-21 of a power of two, so a chain of products stays this near to one. */
const SCALE_DRIFT = 2 ** -16;

export function groupBy<T, Key>(items: readonly T[], keyOf: (item: T) => Key): [Key, T[]][] {
  const groups = new Map<Key, T[]>();
  for (const item of items) (groups.get(keyOf(item)) ?? groups.set(keyOf(item), []).get(keyOf(item))!).push(item);
  return [...groups];
}

export const entriesOf = <C>(ciphertexts: Ciphertexts<C>): [number, C][] =>
  Object.entries(ciphertexts).map(([number, c]) => [Number(number), c!]);

/** Reads a ciphertext at the power of two that its scale is next to. */
export function snapped<C extends Stack>(c: C, scale: number): C {
  if (!(Math.abs(c.scale / scale - 1) < SCALE_DRIFT)) throw new RangeError(`A scale of ${c.scale} is not ${scale}.`);
  return { ...c, scale };
}
