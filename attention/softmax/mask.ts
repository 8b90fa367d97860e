// A job's mask: one bit a place, row after row, lowest bit first, set where the place is visible.
// Long rows are read and written a byte at a time, since a shape may have billions of places.
import { badArgument } from '../../support/errors.js';

/** Undefined if every place is visible. */
export function maskWhere(count: number, visible: (index: number) => boolean): Uint8Array | undefined {
  const mask = new Uint8Array(Math.ceil(count / 8));
  let all = true;
  for (let i = 0; i < count; i++) {
    if (visible(i)) mask[i >> 3] |= 1 << (i & 7);
    else all = false;
  }
  return all ? undefined : mask;
}

/**
 * Which places a caller's mask lets be seen. It may say true and false, or 1 and 0, or be one that is added to the
 * scores: 0 and -Infinity. Zeros alone could mean all places or none.
 */
export function readMask(name: string, answers: readonly unknown[]): boolean[] {
  const forms = 'true and false, 1 and 0, or 0 and -Infinity';
  if (answers.every((answer) => answer === 0))
    throw badArgument(name, 'true for each place that is seen', 'only zeros');
  const isAdded = answers.includes(-Infinity);
  const seen: unknown[] = isAdded ? [0] : [true, 1];
  const hidden: unknown[] = isAdded ? [-Infinity] : [false, 0];
  return answers.map((answer) => {
    if (seen.includes(answer) || hidden.includes(answer)) return seen.includes(answer);
    throw badArgument(name, `one of these for seen and hidden places: ${forms}`, answer);
  });
}

/** As `maskOf`, for rows that each see their first few places. */
export function maskOfLengths(rows: number, dim: number, lengthOf: (row: number) => number): Uint8Array | undefined {
  const mask = new Uint8Array(Math.ceil((rows * dim) / 8));
  let all = true;
  for (let row = 0; row < rows; row++) {
    const [start, end] = [row * dim, row * dim + lengthOf(row)];
    all &&= end === start + dim;
    mask.fill(255, (start >> 3) + 1, end >> 3);
    for (const at of [start >> 3, (end - 1) >> 3]) mask[at] |= bitsWithin(at, start, end);
  }
  return all ? undefined : mask;
}

/** The bits of one byte that belong to the places from `start` up to `end`. */
function bitsWithin(byte: number, start: number, end: number): number {
  const below = (place: number): number => (1 << Math.min(8, Math.max(0, place - 8 * byte))) - 1;
  return below(end) & ~below(start);
}

const BITS_SET = Uint8Array.from({ length: 256 }, (_, byte) => byte.toString(2).replaceAll('0', '').length);

/** Among the places from `start` up to `end`. */
export function countVisible(mask: Uint8Array | undefined, start: number, end: number): number {
  if (!mask || end <= start) return Math.max(0, end - start);
  const [first, last] = [start >> 3, (end - 1) >> 3];
  let count = BITS_SET[mask[first] & bitsWithin(first, start, end)];
  for (let at = first + 1; at < last; at++) count += BITS_SET[mask[at]];
  return last > first ? count + BITS_SET[mask[last] & bitsWithin(last, start, end)] : count;
}

export function isVisible(mask: Uint8Array | undefined, index: number): boolean {
  return mask === undefined || (mask[index >> 3] & (1 << (index & 7))) !== 0;
}
