// Ciphertexts that stay on a card between jobs, by the ids that their clients gave them (residency.ts).
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import type { Ring } from '../he/ring/ring.js';
import { ResidentLost } from './residency.js';

/** Of a client that shares the worker: after these times unused, a resident gives way to another, and goes in any case. */
const IDLE_MS = { yields: 120_000, goes: 3_600_000 };

export interface Tenant {
  readonly keyFingerprint: string;
  /** It has the worker to itself, so all is kept until it says otherwise. */
  readonly alone?: boolean;
}

interface Resident {
  readonly ciphertext: CkksCiphertext;
  readonly tenant: Tenant;
  usedAt: number;
}

export class Residents {
  private readonly needed = new Shelf();
  /** Those that only a fork of a conversation would need. */
  private readonly spares = new Shelf();
  private jobStart = 0;

  constructor(
    private readonly ring: Ring,
    private readonly budgets: Record<'needed' | 'spares', number>,
  ) {}

  /** With the room for spares, which they soon fill. */
  get bytes(): number {
    return this.needed.bytes + this.budgets.spares;
  }

  /** The inputs of the job that starts. Others then make room. */
  claim({ keyFingerprint }: Tenant, ids: readonly string[]): CkksCiphertext[] {
    const { needed, spares } = this;
    const found = ids.map((id) => needed.get(id) ?? spares.get(id));
    if (!found.every((resident) => resident?.tenant.keyFingerprint === keyFingerprint)) throw new ResidentLost();
    this.jobStart = performance.now();
    for (const id of ids) needed.put(id, Object.assign(this.take(id)!, { usedAt: this.jobStart }));
    for (const [id] of spares) if (spares.bytes > this.budgets.spares) this.drop([id]);
    this.dropIdle(IDLE_MS.goes, 0);
    return found.map((resident) => resident!.ciphertext);
  }

  /** Keeps a copy, if there is room. */
  keep(tenant: Tenant, id: string, ciphertext: CkksCiphertext): boolean {
    const { ring, needed } = this;
    const room = tenant.alone ? Infinity : this.budgets.needed - ciphertext.poly.bytes;
    this.dropIdle(IDLE_MS.yields, room);
    if (needed.bytes > room) return false;
    const poly = ring.lasting(() => ring.copy(ciphertext.poly, ciphertext.level + 1));
    // A job may run twice.
    this.drop([id]);
    needed.put(id, { ciphertext: { ...ciphertext, poly }, tenant, usedAt: this.jobStart });
    return true;
  }

  spare(ids: readonly string[]): void {
    for (const id of ids) if (this.needed.get(id)) this.spares.put(id, this.take(id)!);
  }

  drop(ids: readonly string[]): void {
    for (const id of ids) this.ring.free(this.take(id)?.ciphertext);
  }

  private take(id: string): Resident | undefined {
    return this.needed.take(id) ?? this.spares.take(id);
  }

  private dropIdle(idleMs: number, downToBytes: number): void {
    for (const [id, { tenant, usedAt }] of this.needed) {
      if (this.needed.bytes <= downToBytes || this.jobStart - usedAt < idleMs) return;
      if (!tenant.alone) this.drop([id]);
    }
  }
}

/** Residents in the order in which they were put. */
class Shelf {
  bytes = 0;
  private readonly residents = new Map<string, Resident>();

  [Symbol.iterator](): Iterator<[string, Resident]> {
    return this.residents.entries();
  }

  get(id: string): Resident | undefined {
    return this.residents.get(id);
  }

  put(id: string, resident: Resident): void {
    this.residents.set(id, resident);
    this.bytes += resident.ciphertext.poly.bytes;
  }

  take(id: string): Resident | undefined {
    const resident = this.residents.get(id);
    this.residents.delete(id);
    this.bytes -= resident?.ciphertext.poly.bytes ?? 0;
    return resident;
  }
}
