// Which of a client's ciphertexts Redis should keep. A job that is under way renews those of its conversation, and all
// others expire. So a conversation that ends, or whose client dies, needs nobody to tidy up after it.
import type { Redis } from 'ioredis';
import { LEASE_MS, names } from './protocol.js';

export interface Lease {
  add(digests: Iterable<string>): void;
  renew(): Promise<unknown>;
  /** The ciphertexts stay until they expire or are released. */
  end(): void;
}

export class Leases {
  private readonly open = new Set<Set<string>>();
  /** By digest, the latest time at which a ciphertext that no job holds will expire. */
  private readonly idle = new Map<string, number>();

  constructor(
    private readonly redis: Redis,
    private readonly client: string,
  ) {}

  start(): Lease {
    const held = new Set<string>();
    this.open.add(held);
    return {
      add: (digests) => [...digests].forEach((digest) => held.add(digest)),
      renew: () => Promise.all([...held].map((digest) => this.redis.pexpire(this.nameOf(digest), LEASE_MS))),
      end: () => {
        const now = performance.now();
        this.open.delete(held);
        for (const [digest, expiry] of this.idle) if (expiry < now) this.idle.delete(digest);
        for (const digest of held) this.idle.set(digest, now + LEASE_MS);
      },
    };
  }

  /** Removes these ciphertexts, or all, unless a job holds them. */
  async release(digests: Iterable<string> = this.idle.keys()): Promise<void> {
    const free = [...digests].filter((digest) => ![...this.open].some((held) => held.has(digest)));
    for (const digest of free) this.idle.delete(digest);
    if (free.length > 0) await this.redis.unlink(free.map((digest) => this.nameOf(digest)));
  }

  private nameOf(digest: string): string {
    return names.ciphertext(this.client, digest);
  }
}
