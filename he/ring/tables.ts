// Plain numbers on a card, which encodes plaintexts from them. Those unused for longest go first.
import { createHash } from 'node:crypto';
import type { Gather, NativeDevice, TableNumbers, Slots } from './addon.js';
import type { Poly } from './poly.js';
import type { Recording } from './recording.js';

/** Tables of one name have the same numbers, unless they vary. Those keep their length, and come as a new array. */
export interface TableSource {
  readonly name: string;
  readonly varies?: boolean;
  read(): TableNumbers;
}

type Role = 'values' | 'gains' | 'inputs' | 'outputs';

export type GatherRequest = Omit<Gather, Role> & Partial<Record<Role, TableSource>> & Record<'values', TableSource>;

/** An item of a buffer, and the offsets at which its real and its imaginary part are gathered. */
export interface Plaintext {
  readonly out: Poly;
  readonly item: number;
  readonly real: number;
  readonly imaginary?: number;
}

/** What tables need of their ring. */
interface Recorder {
  readonly recording?: Recording;
  lasting<T>(body: () => T): T;
}

interface Table {
  readonly handle: number;
  readonly bytes: number;
  largest: number;
  /** What it holds, if it varies. */
  numbers?: TableNumbers;
}

/** A coefficient is at most the scale times the largest slot, and must stay below 2^62. A complex slot has two parts. */
const LARGEST_PART = 2 ** 61.49;
/** One request's tables never push each other out. */
const LEAST_KEPT = 4;

const digests = new WeakMap<TableNumbers, string>();

/** Named by its contents, which nobody may change afterwards. */
export function tableSourceOf(numbers: TableNumbers): TableSource {
  if (!digests.has(numbers)) digests.set(numbers, createHash('sha256').update(numbers).digest('base64'));
  return { name: `${numbers.constructor.name} ${digests.get(numbers)}`, read: () => numbers };
}

/** NaN if any is. */
function largestOf(numbers: TableNumbers): number {
  let largest = 0;
  for (let i = 0; i < numbers.length; i++) largest = Math.max(largest, Math.abs(numbers[i]));
  return largest;
}

export class Tables {
  bytes = 0;
  /** In the order of their last use. */
  private readonly tables = new Map<string, Table>();
  /** The names of those that would not fit. */
  private readonly oversized = new Set<string>();

  constructor(
    private readonly ring: Recorder,
    private readonly native: NativeDevice,
    private readonly budget: number,
    private readonly slabBytes: number,
  ) {}

  /** False, with nothing written, if a table or a coefficient might be too large. The host then encodes, or refuses. */
  encode(request: GatherRequest, plaintexts: readonly Plaintext[]): boolean {
    const sources = [request.values, request.gains, request.inputs, request.outputs];
    const tables = sources.map((source) => source && this.load(source));
    if (tables.some((table, i) => !table && sources[i])) return false;
    const [values, gains, inputs, outputs] = tables;
    const { scale } = request;
    const fits = (): boolean => Math.abs(scale) * values!.largest * (gains?.largest ?? 1) < LARGEST_PART;
    if (!fits()) return false;
    if (request.values.varies || request.gains?.varies) this.ring.recording?.requires(fits, fits);
    this.native.gather(
      { ...request, values: values!.handle, gains: gains?.handle, inputs: inputs?.handle, outputs: outputs?.handle },
      Float64Array.from(
        plaintexts.flatMap(({ out, item, real, imaginary }) => [out.handle, item, real, imaginary ?? NaN]),
      ),
    );
    return true;
  }

  /** The same for slots that the host has listed. */
  encodeSlots(out: Poly, item: number, { re, im, scale, rotation = 0 }: Slots): boolean {
    const period = re.length;
    const listed = new Float64Array(im ? 2 * period : period);
    listed.set(re);
    if (im) listed.set(im, period);
    const request = { values: tableSourceOf(listed), width: 0, rowBits: 0, period, rotation, scale };
    return this.encode(request, [{ out, item, real: 0, imaginary: im && period }]);
  }

  private load(source: TableSource): Table | undefined {
    const { name } = source;
    const table = this.tables.get(name) ?? this.add(source);
    if (!table) return undefined;
    // A recording must not keep the source of a table that is written once.
    const varying = source.varies ? source : undefined;
    this.refresh(name, table, varying);
    this.ring.recording?.requires(table, this.refresher(name, table, varying));
    return table;
  }

  private refresher(name: string, table: Table, varying?: TableSource): () => boolean {
    return () => {
      if (this.tables.get(name) !== table) return false;
      this.refresh(name, table, varying);
      return true;
    };
  }

  private refresh(name: string, table: Table, varying?: TableSource): void {
    this.tables.delete(name);
    this.tables.set(name, table);
    const numbers = varying?.read();
    if (!numbers || numbers === table.numbers) return;
    this.ring.lasting(() => this.native.writeTable(table.handle, numbers));
    table.numbers = numbers;
    table.largest = largestOf(numbers);
  }

  private add(source: TableSource): Table | undefined {
    if (this.oversized.has(source.name)) return undefined;
    const numbers = source.read();
    const bytes = numbers.byteLength;
    if (bytes > Math.min(this.budget, this.slabBytes)) {
      this.oversized.add(source.name);
      return undefined;
    }
    for (const [name, oldest] of this.tables) {
      if (this.bytes + bytes <= this.budget || this.tables.size < LEAST_KEPT) break;
      this.tables.delete(name);
      this.native.freeTable(oldest.handle);
      this.bytes -= oldest.bytes;
    }
    const handle = this.ring.lasting(() => this.native.addTable(numbers));
    this.bytes += bytes;
    return { handle, bytes, largest: largestOf(numbers), numbers: source.varies ? numbers : undefined };
  }
}
