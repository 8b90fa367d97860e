// Where a tensor's elements sit. Each axis is padded to a power of two, and each bit of its index has a position in
// the element's address. The low positions choose the slot, and those from log2(slots) on choose the ciphertext.
//
//   shape [2, 3], bits [[2], [0, 1]], 16 slots:   a b c 0 d e f 0 a b c 0 d e f 0
//
// Padding is zero. A position that no axis uses holds copies, which is what broadcasting and few-slot bootstraps need.
import { fillCopies } from '../../he/linear/entries.js';
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { showShape, stridesOf, sumOverAxes, type Shape } from '../shape.js';

export interface Layout {
  readonly shape: Shape;
  /** For each axis, the position of each bit of its index, lowest first. It may have more than its size needs. */
  readonly bits: readonly (readonly number[])[];
}

/** Addresses are 32-bit integers. */
export const MAX_POSITION = 30;
/** A value of this many ciphertexts takes 4 GB at level 15. */
const MAX_CIPHERTEXTS = 256;

export const logSlotsOf = ({ logDegree }: Params): number => logDegree - 1;

/** The most that one tensor can hold. */
export const maxValuesOf = ({ slots }: Params): number => MAX_CIPHERTEXTS * slots;

export const bitsFor = (size: number): number => Math.ceil(Math.log2(size));

export const span = (start: number, count: number): number[] => Array.from({ length: count }, (_, i) => start + i);

export const maskOf = (positions: readonly number[]): number => positions.reduce((mask, at) => mask | (1 << at), 0);

export const ascending = (numbers: Iterable<number>): number[] => [...numbers].sort((a, b) => a - b);

/** The lowest `count` positions from `start` on that are not taken. */
export function freePositions(taken: readonly number[], count: number, start = 0): number[] {
  const free: number[] = [];
  for (let at = start; free.length < count; at++) if (!taken.includes(at)) free.push(at);
  return free;
}

export function rowMajor(shape: Shape): Layout {
  const counts = shape.map(bitsFor);
  const below = (axis: number): number => counts.slice(axis + 1).reduce((a, b) => a + b, 0);
  return { shape, bits: counts.map((count, axis) => span(below(axis), count)) };
}

/** Row-major, with the first axis running on to the last slot, so that rows can be added without moving any. */
export function cacheLayout(logSlots: number, shape: Shape): Layout {
  const inner = rowMajor(shape.slice(1)).bits;
  const start = inner.flat().length;
  return { shape, bits: [span(start, Math.max(bitsFor(shape[0]), logSlots - start)), ...inner] };
}

/** Without the bits that no element needs. */
export function trimmed({ shape, bits }: Layout): Layout {
  return { shape, bits: bits.map((positions, axis) => positions.slice(0, bitsFor(shape[axis]))) };
}

export const sameBits = (a: Layout, b: Layout): boolean => JSON.stringify(a.bits) === JSON.stringify(b.bits);

/** After how many slots values that depend on these positions repeat. */
export function periodOf(logSlots: number, positions: readonly number[]): number {
  return 2 ** (1 + Math.max(-1, ...positions.filter((at) => at < logSlots)));
}

/** An index's share of the address, or NaN for NaN. */
export function scatter(positions: readonly number[], index: number): number {
  return positions.reduce((address, at, bit) => address + (((index >> bit) & 1) << at), index * 0);
}

/** Of each element's first copy, in order. */
export function addressesOf({ shape, bits }: Layout): Float64Array {
  return sumOverAxes(shape, (axis, index) => scatter(bits[axis], index));
}

/** The numbers of the ciphertexts that hold any element, in ascending order. */
export function ciphertextsOf(logSlots: number, { shape, bits }: Layout): number[] {
  const tooLarge = (): CiphermaxError =>
    new CiphermaxError(
      'TOO_LARGE',
      `A tensor of ${showShape(shape)} takes more than ${MAX_CIPHERTEXTS} ciphertexts. Split it into smaller ones.`,
    );
  if (bits.flat().some((at) => at > MAX_POSITION)) throw tooLarge();
  let numbers = [0];
  bits.forEach((positions, axis) => {
    // The first index in each ciphertext has no bit that chooses a slot, so a long axis costs no more than a short one.
    const firsts = [0];
    positions.forEach((at, bit) => {
      if (at < logSlots) return;
      firsts.push(...firsts.map((index) => index + 2 ** bit).filter((index) => index < shape[axis]));
      if (numbers.length * firsts.length > MAX_CIPHERTEXTS) throw tooLarge();
    });
    const own = firsts.map((index) => scatter(positions, index) >> logSlots);
    numbers = numbers.flatMap((number) => own.map((part) => number | part));
  });
  return ascending(numbers);
}

/** One period of a ciphertext's slots. Padding holds `filler`. The elements are numbered by `strides`. */
export function pack(
  logSlots: number,
  layout: Layout,
  ciphertext: number,
  value: (element: number) => number,
  filler = 0,
  strides: readonly number[] = stridesOf(layout.shape),
): Float64Array {
  const used = layout.bits.flat();
  const slots = new Float64Array(periodOf(logSlots, used)).fill(filler);
  // Only this ciphertext's elements are visited, or a value of many would take the square of their number.
  const indices = layout.bits.map((positions, axis) => {
    const own = ciphertext & (maskOf(positions) >> logSlots);
    return span(0, layout.shape[axis]).filter((index) => scatter(positions, index) >> logSlots === own);
  });
  const shape = indices.map(({ length }) => length);
  const elements = sumOverAxes(shape, (axis, i) => indices[axis][i] * strides[axis]);
  sumOverAxes(shape, (axis, i) => scatter(layout.bits[axis], indices[axis][i])).forEach((address, i) => {
    if (address >> logSlots === ciphertext) slots[address & (slots.length - 1)] = value(elements[i]);
  });
  const copies = span(0, Math.log2(slots.length)).filter((at) => !used.includes(at));
  fillCopies(slots, copies);
  return slots;
}

/** The elements, from the slots of the layout's ciphertexts in order. */
export function unpack(logSlots: number, layout: Layout, ciphertexts: readonly ArrayLike<number>[]): Float64Array {
  const byNumber = new Map(ciphertextsOf(logSlots, layout).map((number, i) => [number, ciphertexts[i]]));
  return addressesOf(layout).map((address) => byNumber.get(address >> logSlots)![address & (2 ** logSlots - 1)]);
}

export function hasPadding({ shape, bits }: Layout): boolean {
  return shape.some((size, axis) => size < 2 ** bits[axis].length);
}

/**
 * The rotations that sum over positions, leaving the total where they are all zero. With `sign` −1 they copy from
 * there instead. Two positions share a stage where the lower is even, which keeps the distances, and so the keys, few.
 */
export function stagesOver(positions: readonly number[], sign: 1 | -1 = 1): number[][] {
  const stages: number[][] = [];
  for (const at of ascending(positions)) {
    if (at % 2 === 1 && positions.includes(at - 1)) continue;
    stages.push(span(0, at % 2 === 0 && positions.includes(at + 1) ? 4 : 2).map((k) => sign * k * 2 ** at + 0));
  }
  return stages;
}

/** Rotations wrap around, so a sum over the highest positions in use leaves its total in every copy. */
export function wrapsAround(logSlots: number, position: number, kept: readonly number[]): boolean {
  return 2 ** position >= periodOf(logSlots, kept);
}
