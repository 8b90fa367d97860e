// Where each score sits. A row has the same lane in every ciphertext, so a row's sum is a sum over ciphertexts and then over
// slots `lanes` apart, and one auxiliary ciphertext of period `lanes` serves all rows.
//
// The paper packs so in its section "Computing many Softmax at once".
// Two rows a and b of 8 places, in 2 lanes of ciphertexts with 8 slots. Place p of lane l is in slot p · lanes + l:
//
//   ciphertext 0       a0 b0 a1 b1 a2 b2 a3 b3
//   ciphertext 1       a4 b4 a5 b5 a6 b6 a7 b7
//   the sums           Σa Σb Σa Σb Σa Σb Σa Σb    add the two, then add rotations by 2 and by 4
//
// Each copy of Σa is a replica. The replicas stand exactly where row a does, so normalizing needs no rotation.
import { SMALL_BOOTSTRAP, type FewSizes } from '../../he/bootstrap/shared-keys.js';
import { countVisible, isVisible } from './mask.js';

export interface RowLayout {
  readonly rows: number;
  readonly dim: number;
  /** A power of two, at least `rows`. */
  readonly lanes: number;
  /** See mask.ts. Absent if every place is visible. */
  readonly mask?: Uint8Array;
  /** Ciphertexts that share an input: see folding.ts. With any, rows take their lanes by length. */
  readonly pairs?: readonly Pair[];
  /** Present where the rows take only this many slots, and then repeat: inside a larger circuit, or in a small job. */
  readonly period?: number;
  /** With a period: see shared-keys.ts. */
  readonly fewSizes?: FewSizes;
}

export type Pair = readonly [host: number, guest: number];

/** Bounds a job's size, and the worker's memory, whatever the number of rows. */
const MAX_JOB_CIPHERTEXTS = 64;
/** Empty lanes may waste this many ciphertexts before a job of its own is cheaper. */
const MAX_WASTED_CIPHERTEXTS = 20;
/** Spare lanes shorten the sums of a small job, until its bootstraps grow too large. */
const MAX_FILLED_LANES = 4096;

export const ceilPowerOfTwo = (x: number): number => 2 ** Math.ceil(Math.log2(x));

export function chooseLanes(slots: number, rows: number, dim: number): number {
  return Math.max(ceilPowerOfTwo(rows), Math.min(slots / ceilPowerOfTwo(dim), MAX_FILLED_LANES));
}

/** Up to this width, most rows need no bootstrap. */
const UNREFRESHED_WIDTH = 16;

/**
 * A few short rows can repeat, in place of leaving lanes spare. Their bootstraps then have the smallest of the usual
 * sizes, and take a quarter less time. Their replicas take longer to average, so it pays only if there are bootstraps.
 */
export function repeatingLayout(slots: number, layout: RowLayout, width: number): RowLayout {
  const period = SMALL_BOOTSTRAP * ceilPowerOfTwo(layout.dim);
  const pays = layout.rows <= SMALL_BOOTSTRAP && period < slots && width > UNREFRESHED_WIDTH;
  return pays ? { ...layout, lanes: SMALL_BOOTSTRAP, period } : layout;
}

/** The number of rows in each job. */
export function splitRows(slots: number, rows: number, dim: number): number[] {
  const most = Math.max(1, Math.min(slots, (MAX_JOB_CIPHERTEXTS * slots) / ceilPowerOfTwo(dim)));
  const sizes: number[] = [];
  for (let left = rows; left > 0; left -= sizes.at(-1)!) {
    const lanes = ceilPowerOfTwo(Math.min(left, most));
    const wasted = ((lanes - left) * dim) / slots;
    sizes.push(wasted > MAX_WASTED_CIPHERTEXTS ? lanes / 2 : Math.min(left, lanes));
  }
  return sizes;
}

export function ciphertextCount(slots: number, { dim, lanes }: RowLayout): number {
  return Math.ceil((dim * lanes) / slots);
}

/** Places that pad a row to whole ciphertexts are masked too. */
export function needsMask(slots: number, layout: RowLayout): boolean {
  return layout.mask !== undefined || (layout.dim * layout.lanes) % (layout.period ?? slots) !== 0;
}

/** How many places each row sees. Rows that fill the spare lanes see none. */
export function rowLengths(layout: RowLayout): Int32Array {
  const { rows, dim, lanes, mask } = layout;
  return Int32Array.from({ length: lanes }, (_, row) =>
    row < rows ? countVisible(mask, row * dim, (row + 1) * dim) : 0,
  );
}

const sortedRows = new WeakMap<RowLayout, Int32Array>();

/** The row in each lane. With pairs, the i-th shortest and the i-th longest are half of the lanes apart. */
export function laneRows(layout: RowLayout): Int32Array {
  if (sortedRows.has(layout)) return sortedRows.get(layout)!;
  const rows = Int32Array.from({ length: layout.lanes }, (_, row) => row);
  if (layout.pairs) {
    const lengths = rowLengths(layout);
    rows.sort((a, b) => lengths[a] - lengths[b] || a - b);
    rows.subarray(layout.lanes / 2).reverse();
  }
  sortedRows.set(layout, rows);
  return rows;
}

/** The ciphertexts in the order of a result: hosts, those without a partner, and guests. */
export function resultOrder(slots: number, layout: RowLayout): number[] {
  const { pairs = [] } = layout;
  const paired = new Set(pairs.flat());
  const single = [...Array(ciphertextCount(slots, layout)).keys()].filter((index) => !paired.has(index));
  return [...pairs.map(([host]) => host), ...single, ...pairs.map(([, guest]) => guest)];
}

export function forEachVisible(
  slots: number,
  layout: RowLayout,
  ciphertext: number,
  visit: (slot: number, index: number, row: number) => void,
): void {
  const { rows, dim, lanes } = layout;
  const first = (ciphertext * slots) / lanes;
  const end = Math.min(dim, first + slots / lanes);
  laneRows(layout).forEach((row, lane) => {
    for (let place = first; place < end && row < rows; place++) {
      if (isVisible(layout.mask, row * dim + place)) visit((place - first) * lanes + lane, row * dim + place, row);
    }
  });
}

/** The slots of one ciphertext, or one period of them. Masked and unused ones hold `filler`. */
export function packSlots(
  slots: number,
  layout: RowLayout,
  ciphertext: number,
  value: (index: number, row: number) => number,
  filler = 0,
): Float64Array {
  const values = new Float64Array(layout.period ?? slots).fill(filler);
  forEachVisible(slots, layout, ciphertext, (slot, index, row) => (values[slot] = value(index, row)));
  return values;
}

/** Copies the slots of one of a result's ciphertexts to their places in `rows`, and leaves masked places as they are. */
export function unpackSlots(layout: RowLayout, item: number, values: Float64Array, rows: Float64Array): void {
  const ciphertext = resultOrder(values.length, layout)[item];
  forEachVisible(values.length, layout, ciphertext, (slot, index) => (rows[index] = values[slot]));
}
