// A blob is one Redis hash: chunks under 0, 1, 2, ... and a manifest with the SHA-256 of each. It is written under a
// draft name and then renamed, so it appears, expires and goes as a whole. A key's chunks have no checksums, since both
// ends compare all of it with the digest that names it.
import { createHash, randomUUID } from 'node:crypto';
import type { Redis } from 'ioredis';
import { z } from 'zod';
import { returnBytes } from '../support/borrowed-bytes.js';
import { CiphermaxError } from '../support/errors.js';
import { CHECKSUM_BYTES, digestOf } from '../he/formats/container.js';
import { MAX_KEY_BYTES } from '../he/keys/key-folder.js';
import type { Assignment, KeyReference } from '../jobs/worker.js';
import { parseJson } from '../support/json.js';
import { checkVersion, SAME_RELEASE } from '../support/version.js';
import { isDemoted } from './failover.js';
import { LEASE_MS, names, queueFailed } from './protocol.js';

const BLOB_VERSION = 1;
/** Just under a size class of Redis's allocator. A whole MiB and its header would take a quarter more. */
export const CHUNK_BYTES = 2 ** 20 - 64;
/** Enough to fill a fast link, and few enough that a lock's renewal does not wait long behind them. */
const CHUNKS_IN_FLIGHT = 8;
const MAX_MANIFEST_BYTES = 2 ** 18;
const WRITE_TRIES = 5;

const manifestFields = z.object({
  version: z.literal(BLOB_VERSION),
  bytes: z.int().nonnegative(),
  checksums: z.array(z.string()),
});

type Manifest = z.infer<typeof manifestFields>;

/** KEYS: draft, name, and a key that must exist. ARGV: chunks, manifest, life. The first of two writers wins. */
const COMMIT = `
if redis.call('HLEN', KEYS[1]) ~= tonumber(ARGV[1]) then return 'incomplete' end
if KEYS[3] and redis.call('EXISTS', KEYS[3]) == 0 then return 'unwanted' end
redis.call('HSET', KEYS[1], 'manifest', ARGV[2])
redis.call('RENAMENX', KEYS[1], KEYS[2])
redis.call('PEXPIRE', KEYS[2], ARGV[3])
return 'stored'`;

const HAS_HOLE = `return redis.call('EXISTS', KEYS[1]) - redis.call('HEXISTS', KEYS[1], ARGV[1])`;

export interface WriteOptions {
  readonly lifeMs: number;
  /** The blob is stored only if this key still exists. */
  readonly onlyBeside?: string;
  readonly isKey?: boolean;
  readonly signal?: AbortSignal;
}

const sha256 = (bytes: Uint8Array): string => createHash('sha256').update(bytes).digest('hex');

/** Whether a stored key is the one that a digest names. */
export function hasDigest(key: Uint8Array, digest: string): boolean {
  return digestOf(key) === digest && sha256(key.subarray(0, -CHECKSUM_BYTES)) === digest;
}

/** Sends a key from its client's file. */
export async function writeKeyBlob(
  redis: Redis,
  name: string,
  { readKey }: Pick<Assignment, 'readKey'>,
  key: KeyReference,
  options: WriteOptions,
): Promise<void> {
  const bytes = await readKey(key);
  if (bytes.length > MAX_KEY_BYTES || !hasDigest(bytes, key.digest)) {
    const cause = `The file ${key.path ?? `${key.name}.key`} is damaged`;
    throw new CiphermaxError('BAD_FILE', `${cause}. A client with the secret key makes it again once it is deleted.`);
  }
  await writeBlob(redis, name, bytes, { ...options, isKey: true });
  returnBytes(bytes);
}

export function checkSize(kind: string, bytes: number, maxBytes: number): void {
  if (bytes <= maxBytes) return;
  const cause = `This ${kind} has ${bytes} bytes, and the queue takes at most ${maxBytes}`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Send fewer rows or prompts at a time, or run it without the queue.`);
}

export function corrupt(kind: string, problem: string): CiphermaxError {
  return queueFailed(`This ${kind} is corrupt in Redis: ${problem}. Run it again, and check who else writes there.`);
}

/** False if `onlyBeside` has gone. */
export async function writeBlob(redis: Redis, name: string, data: Uint8Array, options: WriteOptions): Promise<boolean> {
  const { lifeMs, onlyBeside, isKey, signal } = options;
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  for (let tries = 0; tries < WRITE_TRIES; tries++) {
    const draft = names.draft(randomUUID());
    const checksums: string[] = [];
    try {
      await forEachChunk(bytes, signal, async (chunk, index) => {
        checksums[index] = isKey ? '' : sha256(chunk);
        await redis.multi().hset(draft, index, chunk).pexpire(draft, LEASE_MS).exec().catch(ignoreCutTransaction);
      });
      const manifest = JSON.stringify({ version: BLOB_VERSION, bytes: bytes.length, checksums } satisfies Manifest);
      const keys = [draft, name, ...(onlyBeside ? [onlyBeside] : [])];
      const outcome = await redis.eval(COMMIT, keys.length, ...keys, checksums.length, manifest, lifeMs);
      if (outcome !== 'incomplete') return outcome === 'stored';
    } finally {
      await redis.unlink(draft);
    }
  }
  throw queueFailed(`Redis lost parts of an upload ${WRITE_TRIES} times over. Check its log and the network.`);
}

/** A lost connection or a failover cuts a transaction short. If the commit misses that chunk, the upload starts again. */
function ignoreCutTransaction(error: Error & { previousErrors?: Error[] }): void {
  const causes = error.previousErrors ?? [error];
  if (!causes.every((cause) => cause.name === 'AbortError' || isDemoted(cause))) throw error;
}

export interface ReadOptions {
  /** What messages call the blob. */
  readonly kind: string;
  readonly maxBytes: number;
  readonly signal?: AbortSignal;
}

/** Undefined if the blob is not there, or goes meanwhile. The result owns its whole ArrayBuffer. */
export async function readBlob(redis: Redis, name: string, options: ReadOptions): Promise<Uint8Array | undefined> {
  const { kind, signal } = options;
  const isSound = (chunk: Buffer, checksum: string): boolean => kind === 'key' || sha256(chunk) === checksum;
  const readField = async (field: string, maxBytes: number): Promise<Buffer | null> => {
    const length = await redis.hstrlen(name, field).catch((error: Error) => {
      throw error.message.startsWith('WRONGTYPE') ? corrupt(kind, 'it is not a hash') : error;
    });
    if (length > maxBytes) throw corrupt(kind, `its part "${field}" is too long`);
    const value = await redis.hgetBuffer(name, field);
    // The blob may have gone and come back since, so only an answer about both at once can show a hole.
    if (!value && (await redis.eval(HAS_HOLE, 1, name, field))) throw corrupt(kind, `its part "${field}" is missing`);
    return value;
  };
  const text = await readField('manifest', MAX_MANIFEST_BYTES);
  if (!text) return undefined;
  const manifest = readManifest(text.toString(), options);
  const bytes = Buffer.allocUnsafeSlow(manifest.bytes);
  let whole = true;
  await forEachChunk(bytes, signal, async (place, index) => {
    const chunk = whole && (await readField(String(index), CHUNK_BYTES));
    if (!chunk) whole = false;
    else if (chunk.length === place.length && isSound(chunk, manifest.checksums[index])) place.set(chunk);
    else throw corrupt(kind, `the checksum of chunk ${index}, or its length, is wrong`);
  });
  return whole ? bytes : undefined;
}

function readManifest(text: string, { kind, maxBytes }: ReadOptions): Manifest {
  const fields = parseJson(text);
  checkVersion(`This ${kind}'s blob`, fields, BLOB_VERSION, SAME_RELEASE);
  const { data } = manifestFields.safeParse(fields);
  if (data) checkSize(kind, data.bytes, maxBytes);
  if (data && data.checksums.length === Math.ceil(data.bytes / CHUNK_BYTES)) return data;
  throw corrupt(kind, 'its manifest is malformed');
}

/** Visits several chunks at a time. After a failure it starts no more, and waits for those under way. */
async function forEachChunk(
  bytes: Buffer,
  signal: AbortSignal | undefined,
  visit: (chunk: Buffer, index: number) => Promise<void>,
): Promise<void> {
  const failures: unknown[] = [];
  let next = 0;
  const visitInTurn = async (): Promise<void> => {
    while (failures.length === 0 && next * CHUNK_BYTES < bytes.length) {
      signal?.throwIfAborted();
      const index = next++;
      await visit(bytes.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES), index);
    }
  };
  await Promise.all(
    Array.from({ length: CHUNKS_IN_FLIGHT }, () => visitInTurn().catch((error) => failures.push(error))),
  );
  if (failures.length > 0) throw failures[0];
  signal?.throwIfAborted();
}
