// Which of a client's ciphertexts Redis should keep. A job that is under way renews those of its conversation, and all
// others expire. So a conversation that ends, or whose client dies, needs nobody to tidy up after it.
import type { Redis } from 'ioredis';
import { ciphertextId, LEASE_MS, names } from './protocol.js';

export interface Lease {
  add(digests: Iterable<string>): void;
  renew(): Promise<unknown>;
  /** The ciphertexts stay until they expire or are released. */
  end(): void;
}

export class Leases {
  private readonly open = new Set<Set<string>>();
  /** By id, the latest time at which a ciphertext that no job holds will expire. */
  private readonly idle = new Map<string, number>();

  constructor(
    private readonly redis: Redis,
    private readonly client: string,
  ) {}

  start(stranger?: string): Lease {
    const held = new Set<string>();
    this.open.add(held);
    return {
      add: (digests) => [...digests].forEach((digest) => held.add(ciphertextId(digest, stranger))),
      renew: () => Promise.all([...held].map((id) => this.redis.pexpire(this.nameOf(id), LEASE_MS))),
      end: () => {
        const now = performance.now();
        this.open.delete(held);
        for (const [id, expiry] of this.idle) if (expiry < now) this.idle.delete(id);
        for (const id of held) this.idle.set(id, now + LEASE_MS);
      },
    };
  }

  /** Removes these ciphertexts, or all, unless a job holds them. */
  async release(ids: Iterable<string> = this.idle.keys()): Promise<void> {
    const free = [...ids].filter((id) => ![...this.open].some((held) => held.has(id)));
    for (const id of free) this.idle.delete(id);
    if (free.length > 0) await this.redis.unlink(free.map((id) => this.nameOf(id)));
  }

  private nameOf(id: string): string {
    return names.ciphertext(this.client, id);
  }
}
