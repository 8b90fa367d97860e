// What a matrix holds, as data that any device can encode. `diagonalOf` is the host's way, and the definition.
import { complexZeros, stageTwiddles, type ComplexVector } from '../encoding.js';
import { valuesOf, type PlainTensor } from './plain-tensor.js';

export interface Diagonal {
  readonly re: Float64Array;
  readonly im?: Float64Array;
}

/** The diagonals themselves, in the order of the offsets. */
interface ListedEntries {
  readonly rule: 'listed';
  readonly diagonals: readonly Float64Array[];
}

/** A tensor of [outputs, width], and a layout: each slot's index on either side, or −1. The tables repeat. */
interface WeightEntries {
  readonly rule: 'weights';
  readonly tensor: PlainTensor;
  readonly width: number;
  readonly inputs: Int32Array;
  readonly outputs: Int32Array;
  /** An entry is zero where its two slots differ in one of these bits, and so belong to different rows. */
  readonly rowBits: number;
}

/** A few entries on each diagonal. */
interface SparseEntries {
  readonly rule: 'sparse';
  /** By offset, triples of a tensor's number, an index into it, and a slot. Those of one slot add up. */
  readonly triples: ReadonlyMap<number, readonly number[]>;
  /** One that is absent is 1 everywhere. */
  readonly tensors: readonly (PlainTensor | undefined)[];
  /** Bits of a slot's number that make no difference. The triples have them at zero. */
  readonly copies: readonly number[];
}

export type RealEntries = ListedEntries | WeightEntries | SparseEntries;

/** The FFT's stages on the bits `from` up to, but without, `to`: see bootstrap/dft-matrices.ts. */
interface FftEntries {
  readonly rule: 'fft';
  readonly from: number;
  readonly to: number;
  readonly wraps: boolean;
  readonly inverse: boolean;
}

/** Another matrix, with the inputs in the second half of each period first multiplied by sign · i. */
interface TurnedEntries {
  readonly rule: 'turned';
  readonly of: MatrixData;
  readonly sign: 1 | -1;
}

/** A real matrix, with the diagonal that lies `shift` further on as each one's imaginary part. */
interface PairedEntries {
  readonly rule: 'paired';
  readonly of: MatrixData;
  readonly shift: number;
}

export interface MatrixData {
  /** Matrices of one name have the same entries, and their encodings are cached by it. One without is used once. */
  readonly name?: string;
  /** The length of a diagonal, which repeats over the slots. A power of two; a short one takes little memory. */
  readonly period: number;
  /** Of the diagonals that are not all zero, in ascending order. */
  readonly offsets: readonly number[];
  /** The dry run never reads them. */
  readonly entries: RealEntries | FftEntries | TurnedEntries | PairedEntries;
}

const offsetSets = new WeakMap<readonly number[], ReadonlySet<number>>();

/** Of a paired matrix: the real diagonal that is the imaginary part of the one at `offset`, if there is one. */
export function imaginaryOffsetOf({ entries }: MatrixData, offset: number): number | undefined {
  if (entries.rule !== 'paired') return undefined;
  const { offsets } = entries.of;
  if (!offsetSets.has(offsets)) offsetSets.set(offsets, new Set(offsets));
  return offsetSets.get(offsets)!.has(offset + entries.shift) ? offset + entries.shift : undefined;
}

export function diagonalOf(matrix: MatrixData, offset: number): Diagonal {
  const { name, period, offsets, entries } = matrix;
  switch (entries.rule) {
    case 'listed': {
      const re = entries.diagonals[offsets.indexOf(offset)];
      if (re.length === period) return { re };
      throw new RangeError(`The matrix "${name}" has a period of ${period}, and a diagonal of ${re.length}.`);
    }
    case 'weights':
      return { re: weightDiagonal(entries, period, offset) };
    case 'sparse':
      return { re: sparseDiagonal(entries, period, offset) };
    case 'fft':
      return fftDiagonal(entries, offset);
    case 'turned':
      return turnedDiagonal(entries, period, offset);
    case 'paired': {
      const { re } = diagonalOf(entries.of, offset);
      const imaginary = imaginaryOffsetOf(matrix, offset);
      return imaginary === undefined ? { re } : { re, im: diagonalOf(entries.of, imaginary).re };
    }
  }
}

function weightDiagonal(entries: WeightEntries, period: number, offset: number): Float64Array {
  const { width, inputs, outputs, rowBits } = entries;
  const weights = valuesOf(entries.tensor);
  const diagonal = new Float64Array(period);
  for (let slot = 0; slot < period; slot++) {
    const input = inputs[(slot + offset) & (inputs.length - 1)];
    const output = outputs[slot & (outputs.length - 1)];
    const inRow = ((slot ^ (slot + offset)) & rowBits) === 0;
    if (inRow && input >= 0 && output >= 0) diagonal[slot] = weights[output * width + input];
  }
  return diagonal;
}

function sparseDiagonal(entries: SparseEntries, period: number, offset: number): Float64Array {
  const triples = entries.triples.get(offset)!;
  const tensors = entries.tensors.map((tensor) => tensor && valuesOf(tensor));
  const diagonal = new Float64Array(period);
  for (let i = 0; i < triples.length; i += 3) diagonal[triples[i + 2]] += tensors[triples[i]]?.[triples[i + 1]] ?? 1;
  fillCopies(diagonal, entries.copies);
  return diagonal;
}

/** Repeats what is at the slots with a zero in these bits of their number. */
export function fillCopies(slots: Float64Array | Int32Array, bits: readonly number[]): void {
  for (const at of bits) {
    for (let start = 0, run = 1 << at; start + run < slots.length; start += 2 * run) {
      slots.copyWithin(start + run, start, start + run);
    }
  }
}

/** One path of butterflies leads from each source to each target. An entry is the product of the twiddles along it. */
function fftDiagonal({ from, to, wraps, inverse }: FftEntries, offset: number): ComplexVector {
  const period = 2 ** to;
  const radix = 2 ** (to - from);
  const twiddles = Array.from({ length: to }, (_, bit) => stageTwiddles(2 << bit));
  const diagonal = complexZeros(period);
  for (let row = 0; row < period; row++) {
    const column = wraps ? (row + offset) % period : row + offset;
    if (column < 0 || column >= period) continue;
    // A run is unitary but for a factor of √radix, so its inverse is the conjugate transpose over the radix.
    const source = inverse ? row : column;
    const target = inverse ? column : row;
    let re = 1;
    let im = 0;
    for (let bit = from; bit < to; bit++) {
      const half = 1 << bit;
      if ((source & half) === 0) continue;
      const sign = target & half ? -1 : 1;
      const cos = sign * twiddles[bit].re[target & (half - 1)];
      const sin = sign * twiddles[bit].im[target & (half - 1)];
      const turned = re * cos - im * sin;
      im = re * sin + im * cos;
      re = turned;
    }
    diagonal.re[row] = inverse ? re / radix : re;
    diagonal.im[row] = inverse ? -im / radix : im;
  }
  return diagonal;
}

function turnedDiagonal({ of, sign }: TurnedEntries, period: number, offset: number): ComplexVector {
  const { re, im = new Float64Array(of.period) } = diagonalOf(of, offset);
  const turned = complexZeros(period);
  for (let row = 0; row < period; row++) {
    const at = row % of.period;
    const secondHalf = ((row + offset) & (period / 2)) !== 0;
    turned.re[row] = secondHalf ? -sign * im[at] : re[at];
    turned.im[row] = secondHalf ? sign * re[at] : im[at];
  }
  return turned;
}
