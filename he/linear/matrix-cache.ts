import { totalmem } from 'node:os';
import type { Ring } from '../ring/ring.js';
import { diagonalBytes, encodeRow, type EncodedRow, type Encoding } from './encode.js';
import { varies, weightGathering } from './gather.js';
import { scheduleOf } from './matrix.js';

/** The largest bootstrap's matrices take 0.9 GB, so this holds those of a few, and leaves most memory to the keys. */
export const DEFAULT_MATRIX_BUDGET = Math.min(3e9, totalmem() / 6);
/** Bounds the record of matrices that were asked for and not kept. */
const MAX_REMEMBERED = 2 ** 14;
/** A recording's matrix that so many jobs have not used belongs to a form that is over. */
const STALE_JOBS = 64;

interface Entry {
  readonly encoding: Encoding;
  readonly rows: EncodedRow[];
  readonly bytes: number;
  lastUse: number;
  /** It was asked for more than once, or by work that will be repeated. */
  recurs?: boolean;
  /** A recording has used it. */
  recorded?: boolean;
}

const nameOf = ({ matrix, basis, scale }: Encoding): string => [matrix.name, basis.limbs, basis.special, scale].join();

/** Weights too many for the host's memory have no name. A card may have room for them, and names them by its tables. */
function namedOnCard(encoding: Encoding): Encoding {
  const { matrix } = encoding;
  const gathering = matrix.name === undefined && !varies(matrix) && weightGathering(matrix);
  if (!gathering) return encoding;
  const name = JSON.stringify([gathering, matrix.entries.rule, matrix.offsets, matrix.maxBabySteps, matrix.span]);
  return { ...encoding, matrix: { ...matrix, name } };
}

/**
 * Encoded matrices on one ring, within a budget in bytes. Every key set shares them.
 *
 * A model asks for more matrices than fit, in a cycle, and dropping the longest unused would then drop each one just
 * before its turn. So a matrix replaces only those that have not been used since it was itself last asked for.
 * One that a recording asks for will serve every token, so it also replaces those of a prompt that is over.
 * A prompt uses many matrices just once, so a `patient` cache keeps none until it is asked for again.
 */
export class MatrixCache {
  /** If set, it collects the named matrices that some work asks for, which will be repeated. */
  asked?: Map<string, Encoding>;
  /** In the order of their last use. */
  private readonly entries = new Map<string, Entry>();
  private readonly lastAsked = new Map<string, number>();
  private clock = 0;
  /** By the clock, the latest first. */
  private jobStarts: number[] = [];
  private headroom = 0;
  private used = 0;

  constructor(
    private readonly ring: Ring,
    private budget: number = DEFAULT_MATRIX_BUDGET,
    private readonly patient = false,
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

  get recurring(): Encoding[] {
    return [...this.entries.values()].flatMap(({ encoding, recurs }) => (recurs ? encoding : []));
  }

  /**
   * Those unused for longest go, until the rest fit. The weights that a card names leave `headroom` free: they are the
   * cheapest to encode at each use, and a later form's bootstraps would find no room.
   */
  resize(budget: number, headroom = 0): void {
    this.headroom = headroom;
    this.budget = budget;
    for (const [name, entry] of this.entries) if (this.used > budget) this.evict(name, entry);
  }

  /** For a job that may record. It is known to need these. */
  startJob(needed: readonly Encoding[]): void {
    this.jobStarts = [this.clock, ...this.jobStarts.slice(0, STALE_JOBS)];
    for (const name of needed.map(nameOf)) if (this.entries.has(name)) this.use(name);
  }

  /** Encodes a matrix that will recur ahead of its use, if there is room to spare. */
  warm(encoding: Encoding): void {
    const entry = this.entries.get(nameOf(encoding)) ?? this.admit(encoding, -Infinity);
    if (entry) entry.recurs = true;
  }

  /** Undefined if the matrix is not kept: the caller then encodes it piece by piece. */
  get(asked: Encoding): EncodedRow[] | undefined {
    const { recording } = this.ring;
    const encoding = recording ? namedOnCard(asked) : asked;
    if (encoding.matrix.name === undefined) return undefined;
    const name = nameOf(encoding);
    const headroom = encoding === asked ? 0 : this.headroom;
    const before = this.lastAsked.get(name);
    const waits = this.patient && before === undefined;
    const entry = this.entries.get(name) ?? (waits ? undefined : this.admit(encoding, before ?? -Infinity, headroom));
    if (entry && (before !== undefined || this.asked)) entry.recurs = true;
    this.use(name);
    this.asked?.set(name, encoding);
    if (entry && recording) {
      entry.recorded = true;
      recording.requires(name, () => this.use(name));
    }
    return entry?.rows;
  }

  /** False if the matrix is not kept. */
  private use(name: string): boolean {
    if (this.lastAsked.size >= MAX_REMEMBERED) this.lastAsked.clear();
    this.lastAsked.set(name, ++this.clock);
    const entry = this.entries.get(name);
    if (!entry) return false;
    entry.lastUse = this.clock;
    this.entries.delete(name);
    this.entries.set(name, entry);
    return true;
  }

  private evict(name: string, entry: Entry): void {
    this.entries.delete(name);
    this.used -= entry.bytes;
    this.ring.free(entry.rows);
  }

  private encode(encoding: Encoding): EncodedRow[] {
    const { ring } = this;
    const schedule = scheduleOf(encoding.matrix);
    return ring.lasting(() => schedule.rows.map((_, row) => encodeRow(ring, encoding, schedule, row)));
  }

  private admit(encoding: Encoding, unusedSince: number, headroom = 0): Entry | undefined {
    const { ring, entries } = this;
    const bytes = encoding.matrix.offsets.length * diagonalBytes(ring, encoding);
    const victims: [string, Entry][] = [];
    const latest = ring.recording ? Math.max(unusedSince, this.jobStarts[0] ?? -Infinity) : unusedSince;
    const latestRecorded = Math.max(unusedSince, this.jobStarts[STALE_JOBS] ?? -Infinity);
    let lacking = this.used + bytes + headroom - this.budget;
    for (const [name, entry] of entries) {
      if (lacking <= 0 || entry.lastUse > latest) break;
      if (entry.recorded && entry.lastUse > latestRecorded) continue;
      victims.push([name, entry]);
      lacking -= entry.bytes;
    }
    if (lacking > 0) return undefined;
    for (const [name, entry] of victims) this.evict(name, entry);
    const entry = { encoding, rows: this.encode(encoding), bytes, lastUse: this.clock };
    entries.set(nameOf(encoding), entry);
    this.used += bytes;
    return entry;
  }
}
