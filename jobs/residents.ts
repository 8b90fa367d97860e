// Ciphertexts that stay on a card between the jobs of a client in the same process, which knows them by their ids.
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import type { Ring } from '../he/ring/ring.js';
import { ResidentLost } from './worker.js';

export class Residents {
  bytes = 0;
  private readonly held = new Map<string, CkksCiphertext>();
  /** Those that only a fork of a conversation would need, oldest first. */
  private readonly spares = new Set<string>();

  constructor(
    private readonly ring: Ring,
    private readonly spareBudget: number,
  ) {}

  /** The inputs of the job that starts. Other spares then make room. */
  claim(ids: readonly (string | undefined)[]): (CkksCiphertext | undefined)[] {
    if (ids.some((id) => id !== undefined && !this.held.has(id))) throw new ResidentLost();
    for (const id of ids) this.spares.delete(id!);
    let spareBytes = [...this.spares].reduce((total, id) => total + this.held.get(id)!.poly.bytes, 0);
    for (const id of this.spares) {
      if (spareBytes <= this.spareBudget) break;
      spareBytes -= this.held.get(id)!.poly.bytes;
      this.drop([id]);
    }
    return ids.map((id) => this.held.get(id!));
  }

  keep(id: string, ciphertext: CkksCiphertext): void {
    const poly = this.ring.lasting(() => this.ring.copy(ciphertext.poly, ciphertext.level + 1));
    this.held.set(id, { ...ciphertext, poly });
    this.bytes += poly.bytes;
  }

  spare(ids: readonly string[]): void {
    for (const id of ids) if (this.held.has(id)) this.spares.add(id);
  }

  drop(ids: readonly string[]): void {
    for (const id of ids) {
      const poly = this.held.get(id)?.poly;
      this.held.delete(id);
      this.spares.delete(id);
      this.bytes -= poly?.bytes ?? 0;
      this.ring.free(poly);
    }
  }
}
