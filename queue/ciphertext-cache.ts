import { digestOfParts } from '../jobs/outline.js';
import { ciphertextId } from './protocol.js';

/** The ciphertexts that a worker has read or made, by their ids (protocol.ts). Those unused for longest go first. */
export class CiphertextCache {
  private readonly entries = new Map<string, Uint8Array>();
  private bytes = 0;

  constructor(private readonly budget: number) {}

  /** An entry that no longer has its digest is a miss. */
  get(digest: string, stranger?: string): Uint8Array | undefined {
    const id = ciphertextId(digest, stranger);
    const entry = this.take(id);
    if (!entry || digestOfParts(entry) !== digest) return undefined;
    this.put(id, entry);
    return entry;
  }

  /** Keeps a copy, since a view would keep its whole job alive. */
  add(digest: string, ciphertext: Uint8Array, stranger?: string): void {
    if (ciphertext.length > this.budget) return;
    const id = ciphertextId(digest, stranger);
    this.take(id);
    for (const oldest of this.entries.keys()) {
      if (this.bytes + ciphertext.length <= this.budget) break;
      this.take(oldest);
    }
    this.put(id, new Uint8Array(ciphertext));
  }

  private take(id: string): Uint8Array | undefined {
    const entry = this.entries.get(id);
    this.entries.delete(id);
    this.bytes -= entry?.length ?? 0;
    return entry;
  }

  /** A map keeps the order of insertion, so this makes it the last to go. */
  private put(id: string, entry: Uint8Array): void {
    this.entries.set(id, entry);
    this.bytes += entry.length;
  }
}
