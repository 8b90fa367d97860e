import { digestOfParts } from '../jobs/outline.js';

/** The ciphertexts that a worker has read or made, by their digests. Those unused for longest go first. */
export class CiphertextCache {
  private readonly entries = new Map<string, Uint8Array>();
  private bytes = 0;

  constructor(private readonly budget: number) {}

  /** An entry that no longer has its digest is a miss. */
  get(digest: string): Uint8Array | undefined {
    const entry = this.take(digest);
    if (!entry || digestOfParts(entry) !== digest) return undefined;
    this.put(digest, entry);
    return entry;
  }

  /** Keeps a copy, since a view would keep its whole job alive. */
  add(digest: string, ciphertext: Uint8Array): void {
    if (ciphertext.length > this.budget) return;
    this.take(digest);
    for (const oldest of this.entries.keys()) {
      if (this.bytes + ciphertext.length <= this.budget) break;
      this.take(oldest);
    }
    this.put(digest, new Uint8Array(ciphertext));
  }

  private take(digest: string): Uint8Array | undefined {
    const entry = this.entries.get(digest);
    this.entries.delete(digest);
    this.bytes -= entry?.length ?? 0;
    return entry;
  }

  /** A map keeps the order of insertion, so this makes it the last to go. */
  private put(digest: string, entry: Uint8Array): void {
    this.entries.set(digest, entry);
    this.bytes += entry.length;
  }
}
