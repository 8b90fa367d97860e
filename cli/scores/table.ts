import { CiphermaxError } from '../../support/errors.js';

export const LIMITS = {
  dim: 2 ** 18,
  rows: 2 ** 22,
  /** Rows times the longest row. */
  values: 2 ** 26,
  fileBytes: 2 ** 31,
  lineLength: 2 ** 24,
} as const;

export interface TableShape {
  readonly rows: number;
  /** The length of the longest row. */
  readonly dim: number;
  /** Each row's own length, present only when they differ. */
  readonly lengths?: Uint32Array;
}

export interface ScoreTable extends TableShape {
  /** Row after row. -Infinity marks a masked place, and pads a short row. */
  readonly scores: Float64Array;
}

export function checkTableSize(name: string, rows: number, dim: number): void {
  const refuse = (what: string, remedy: string): never => {
    throw new CiphermaxError('TOO_LARGE', `${name} has ${what}. ${remedy}`);
  };
  const split = 'Split it into several files.';
  if (dim > LIMITS.dim) refuse(`a row over the limit of ${LIMITS.dim} scores`, 'Check that its rows are kept apart.');
  if (rows > LIMITS.rows) refuse(`more than the limit of ${LIMITS.rows} rows`, split);
  if (rows * dim > LIMITS.values)
    refuse(`${rows} rows of up to ${dim}, over the limit of ${LIMITS.values} scores`, split);
}

export function noScores(name: string): CiphermaxError {
  return new CiphermaxError(
    'BAD_FILE',
    `${name} holds no scores. Give rows of numbers as CSV, JSON, .npy, .npz or .safetensors.`,
  );
}

const BLOCK_LENGTH = 2 ** 16;

/** Collects rows of unknown number and length, checking the limits as they grow. */
export class TableBuilder {
  private readonly blocks: Float64Array[] = [];
  private readonly lengths: number[] = [];
  private count = 0;
  private rowLength = 0;
  private dim = 0;

  constructor(private readonly name: string) {}

  /** The place of the next score, counted from 1. */
  get row(): number {
    return this.lengths.length + 1;
  }

  get column(): number {
    return this.rowLength + 1;
  }

  push(score: number): void {
    this.rowLength++;
    if (this.rowLength > this.dim) {
      this.dim = this.rowLength;
      checkTableSize(this.name, this.row, this.dim);
    }
    const at = this.count++ % BLOCK_LENGTH;
    if (at === 0) this.blocks.push(new Float64Array(BLOCK_LENGTH));
    this.blocks[this.blocks.length - 1][at] = score;
  }

  endRow(): void {
    checkTableSize(this.name, this.row, this.dim);
    this.lengths.push(this.rowLength);
    this.rowLength = 0;
  }

  finish(): ScoreTable {
    const { blocks, dim, lengths } = this;
    if (dim === 0) throw noScores(this.name);
    const rows = lengths.length;
    const scores = new Float64Array(rows * dim).fill(-Infinity);
    let from = 0;
    lengths.forEach((length, row) => {
      for (let to = row * dim, end = to + length; to < end; to++, from++) {
        scores[to] = blocks[Math.floor(from / BLOCK_LENGTH)][from % BLOCK_LENGTH];
      }
    });
    return this.count === scores.length
      ? { scores, rows, dim }
      : { scores, rows, dim, lengths: Uint32Array.from(lengths) };
  }
}

/** Makes each column a row. */
export function transpose({ scores, rows, dim, lengths }: ScoreTable, name: string): ScoreTable {
  if (lengths) {
    throw new CiphermaxError('BAD_FILE', `${name} has rows of unequal length. For --transpose, fill them with -inf.`);
  }
  checkTableSize(name, dim, rows);
  return { scores: scores.map((_, at) => scores[(at % rows) * dim + Math.floor(at / rows)]), rows: dim, dim: rows };
}
