// The ciphertexts of a model's jobs and results, each a blob of its own that is named by its digest. The client has
// them all, or can have them computed again, so one that is missing or corrupt costs only time.
import type { Redis } from 'ioredis';
import { digestOfParts, type CiphertextReference, type EnvelopeOutline } from '../jobs/outline.js';
import { CiphermaxError } from '../support/errors.js';
import { checkSize, readBlob, writeBlob } from './blobs.js';
import type { CiphertextCache } from './ciphertext-cache.js';
import { ciphertextId, LEASE_MS, MAX_JOB_BYTES, names, type Ticket } from './protocol.js';

/** Those of one client, as one job uses them. */
export class CiphertextBlobs {
  /** Of blobs that came from Redis and were sound. */
  bytesRead = 0;
  corruptBlobs = 0;

  constructor(
    private readonly redis: Redis,
    private readonly sender: Pick<Ticket, 'client' | 'stranger'>,
    private readonly signal: AbortSignal,
    private readonly cache?: CiphertextCache,
  ) {}

  /** Sends those that Redis lacks. False if `onlyBeside` has gone. */
  async store(ciphertexts: ReadonlyMap<string, Uint8Array>, onlyBeside?: string): Promise<boolean> {
    const { redis, signal } = this;
    for (const [digest, bytes] of ciphertexts) {
      this.cache?.add(digest, bytes, this.sender.stranger);
      const name = this.nameOf(digest);
      if (await redis.pexpire(name, LEASE_MS)) continue;
      if (!(await writeBlob(redis, name, bytes, { lifeMs: LEASE_MS, onlyBeside, signal }))) return false;
    }
    return true;
  }

  /** Undefined if a ciphertext is missing or corrupt. It looks at all of them, so that one more try can mend all. */
  async fill(kind: string, outline: EnvelopeOutline): Promise<Uint8Array | undefined> {
    checkSize(kind, outline.bytes, MAX_JOB_BYTES);
    const found: Uint8Array[] = [];
    for (const reference of outline.ciphertexts) {
      const bytes = this.cache?.get(reference.digest, this.sender.stranger) ?? (await this.read(reference));
      if (bytes?.length === reference.bytes) found.push(bytes);
    }
    return found.length === outline.ciphertexts.length ? outline.fill(found) : undefined;
  }

  private nameOf(digest: string): string {
    return names.ciphertext(this.sender.client, ciphertextId(digest, this.sender.stranger));
  }

  private async read({ digest, bytes: maxBytes }: CiphertextReference): Promise<Uint8Array | undefined> {
    const { redis, signal } = this;
    const name = this.nameOf(digest);
    try {
      const bytes = await readBlob(redis, name, { kind: 'ciphertext', maxBytes, signal });
      if (!bytes) return undefined;
      if (digestOfParts(bytes) === digest) {
        this.bytesRead += bytes.length;
        this.cache?.add(digest, bytes, this.sender.stranger);
        return bytes;
      }
    } catch (error) {
      if (signal.aborted || !(error instanceof CiphermaxError)) throw error;
    }
    // A bad copy would be taken for a good one, and never be replaced.
    this.corruptBlobs++;
    await redis.unlink(name);
    return undefined;
  }
}
