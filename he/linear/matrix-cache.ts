import { totalmem } from 'node:os';
import type { Basis, Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { diagonalOf } from './entries.js';
import { scheduleOf, wordsOf, type Schedule, type SlotMatrix } from './matrix.js';

/** A matrix as plaintexts at one scale, modulo one basis. */
export interface Encoding {
  readonly matrix: SlotMatrix;
  readonly basis: Basis;
  readonly scale: number;
}

/** One giant step's plaintext for each baby step. */
export type EncodedRow = (Poly | undefined)[];

/** The largest bootstrap's matrices take 0.9 GB, so this holds those of a few, and leaves most memory to the keys. */
export const DEFAULT_MATRIX_BUDGET = Math.min(3e9, totalmem() / 6);
/** Bounds the record of matrices that were asked for and not kept. */
const MAX_REMEMBERED = 2 ** 14;

export function diagonalBytes(ring: Ring, { matrix, basis }: Encoding): number {
  return 8 * wordsOf(ring.params.degree, matrix) * (basis.limbs + basis.special);
}

/** The diagonals are rotated back by the giant step, which the product takes after it has multiplied. */
export function encodeRow(ring: Ring, encoding: Encoding, { babies, rows }: Schedule, row: number): EncodedRow {
  const { matrix, basis, scale } = encoding;
  const { giant, used } = rows[row];
  const encode = (offset: number): Poly =>
    ring.lift({ limbs: basis.limbs, special: basis.special, words: wordsOf(ring.params.degree, matrix) }, () => {
      return { ...diagonalOf(matrix, offset), scale, rotation: -giant };
    });
  return babies.map((baby, i) => (used[i] ? encode(giant + baby) : undefined));
}

interface Entry {
  readonly encoding: Encoding;
  readonly rows: EncodedRow[];
  readonly bytes: number;
  lastUse: number;
}

const nameOf = ({ matrix, basis, scale }: Encoding): string => [matrix.name, basis.limbs, basis.special, scale].join();

/**
 * Encoded matrices on one ring, within a budget in bytes. Every key set shares them.
 *
 * A model asks for more matrices than fit, in a cycle, and dropping the longest unused would then drop each one just
 * before its turn. So a matrix replaces only those that have not been used since it was itself last asked for.
 */
export class MatrixCache {
  /** In the order of their last use. */
  private readonly entries = new Map<string, Entry>();
  private readonly lastAsked = new Map<string, number>();
  private clock = 0;
  private used = 0;

  constructor(
    private readonly ring: Ring,
    private readonly budget: number = DEFAULT_MATRIX_BUDGET,
  ) {}

  get bytes(): number {
    return this.used;
  }

  get sizes(): Map<string, number> {
    return new Map([...this.entries].map(([name, { bytes }]) => [name, bytes]));
  }

  get held(): Encoding[] {
    return [...this.entries.values()].map(({ encoding }) => encoding);
  }

  /** Encodes a matrix ahead of its use, if there is room to spare. */
  warm(encoding: Encoding): void {
    if (!this.entries.has(nameOf(encoding))) this.admit(encoding, -Infinity);
  }

  /** Undefined if the matrix is not kept: the caller then encodes it piece by piece. */
  get(encoding: Encoding): EncodedRow[] | undefined {
    if (encoding.matrix.name === undefined) return undefined;
    const name = nameOf(encoding);
    const entry = this.entries.get(name) ?? this.admit(encoding, this.lastAsked.get(name) ?? -Infinity);
    if (this.lastAsked.size >= MAX_REMEMBERED) this.lastAsked.clear();
    this.lastAsked.set(name, ++this.clock);
    if (!entry) return undefined;
    entry.lastUse = this.clock;
    this.entries.delete(name);
    this.entries.set(name, entry);
    return entry.rows;
  }

  private admit(encoding: Encoding, unusedSince: number): Entry | undefined {
    const { ring, entries } = this;
    const bytes = encoding.matrix.offsets.length * diagonalBytes(ring, encoding);
    const victims: [string, Entry][] = [];
    let lacking = this.used + bytes - this.budget;
    for (const [name, entry] of entries) {
      if (lacking <= 0 || entry.lastUse > unusedSince) break;
      victims.push([name, entry]);
      lacking -= entry.bytes;
    }
    if (lacking > 0) return undefined;
    for (const [name, entry] of victims) {
      entries.delete(name);
      this.used -= entry.bytes;
      ring.free(entry.rows);
    }
    const schedule = scheduleOf(encoding.matrix);
    const rows = ring.lasting(() => schedule.rows.map((_, row) => encodeRow(ring, encoding, schedule, row)));
    const entry = { encoding, rows, bytes, lastUse: this.clock };
    entries.set(nameOf(encoding), entry);
    this.used += bytes;
    return entry;
  }
}
