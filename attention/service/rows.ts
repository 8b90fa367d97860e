// Rows as callers hold them, to and from one flat table.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { MAX_DIM } from '../softmax/plan.js';

export type Row = readonly number[] | Float32Array | Float64Array;

/** Rows of any lengths, or one typed array that holds them one after another. */
export type Rows = readonly Row[] | Float32Array | Float64Array;

export interface RowOptions {
  /** The length of each row of a flat typed array. Without it that is one row. */
  readonly dim?: number;
  /** Row r sees places 0 to r mod n, where n is the length of the longest row. */
  readonly causal?: boolean;
}

export interface Table {
  readonly scores: Float64Array;
  readonly rows: number;
  readonly dim: number;
}

/** Rows times the longest row: 2 GiB of doubles. */
const MAX_VALUES = 2 ** 28;

const isTyped = (value: unknown): value is Float32Array | Float64Array =>
  value instanceof Float32Array || value instanceof Float64Array;

function emptyTable(rows: number, dim: number): Table {
  if (dim > MAX_DIM || rows * dim > MAX_VALUES) {
    const limits = `${MAX_DIM} places a row and ${MAX_VALUES} in all`;
    throw new CiphermaxError(
      'TOO_LARGE',
      `${rows} rows of ${dim} are past the limits of ${limits}. Send fewer at once.`,
    );
  }
  return { scores: new Float64Array(rows * dim).fill(-Infinity), rows, dim };
}

function flatTable(input: Float32Array | Float64Array, dim = Math.max(1, input.length)): Table {
  if (!Number.isInteger(dim) || dim < 1 || input.length % dim !== 0) {
    throw badArgument('dim', `a whole number that divides the ${input.length} scores`, dim);
  }
  const table = emptyTable(input.length / dim, dim);
  table.scores.set(input);
  return table;
}

function nestedTable(input: readonly Row[]): Table {
  let longest = 1;
  for (const [index, row] of input.entries()) {
    if (!Array.isArray(row) && !isTyped(row)) throw badArgument(`row ${index + 1}`, 'an array of numbers', typeof row);
    longest = Math.max(longest, row.length);
  }
  const table = emptyTable(input.length, longest);
  input.forEach((row, index) => {
    const column = row.findIndex((score: unknown) => typeof score !== 'number');
    if (column >= 0) throw badArgument(`row ${index + 1}, column ${column + 1}`, 'a number', typeof row[column]);
    table.scores.set(row, index * longest);
  });
  return table;
}

/** A copy, in which places that a row lacks are masked. */
export function tableOf(input: Rows, { dim, causal }: RowOptions): Table {
  if (!isTyped(input) && !Array.isArray(input)) {
    throw badArgument('the scores', 'an array of rows, a Float32Array or a Float64Array', typeof input);
  }
  if (causal !== undefined && typeof causal !== 'boolean') throw badArgument('causal', 'true or false', causal);
  const table = isTyped(input) ? flatTable(input, dim) : nestedTable(input);
  for (let row = 0; causal && row < table.rows; row++) {
    table.scores.fill(-Infinity, row * table.dim + (row % table.dim) + 1, (row + 1) * table.dim);
  }
  return table;
}

function like(row: Row): (values: Float64Array) => Row {
  if (row instanceof Float32Array) return (values) => Float32Array.from(values);
  return row instanceof Float64Array ? (values) => values.slice() : Array.from;
}

/** Gives values in the form that the input has now, whatever its owner does with it later. */
export function inFormOf(input: Rows, dim: number): (values: Float64Array) => Rows {
  if (isTyped(input)) return like(input) as (values: Float64Array) => Rows;
  const forms = input.map((row) => ({ convert: like(row), length: row.length }));
  return (values) => forms.map(({ convert, length }, row) => convert(values.subarray(row * dim, row * dim + length)));
}
