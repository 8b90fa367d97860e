// The envelope of every stored object:
//   "CIPHRMAX", u32 header length, u64 payload length, JSON header, payload, SHA-256 of all that comes before.
// The header always has `kind` and `version`. Numbers are little-endian.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { checkVersion } from '../../support/version.js';

const MAGIC = Buffer.from('CIPHRMAX');
export const CHECKSUM_BYTES = 32;
const MAX_HEADER_BYTES = 2 ** 22;
export const PREFIX_BYTES = 20;
const MAX_CONTAINER_BYTES = 2 ** 31 - 1;

export interface Format<Header> {
  readonly kind: string;
  readonly version: number;
  /** Other versions that `header` reads. */
  readonly earlier?: readonly number[];
  readonly header: z.ZodType<Header>;
}

export interface Container<Header> {
  readonly header: Header;
  readonly payload: Uint8Array;
}

/** A key that is there is never replaced, so a damaged one must be deleted first. */
const REMAKE_KEY =
  'Copy it again from its owner. Beside the secret key, delete it and run `ciphermax keygen` or the job again.';
const REMEDIES: Record<string, string> = {
  'secret key': 'Restore it from a backup, since a new key reads nothing that was encrypted under this one.',
  'public key': REMAKE_KEY,
  'evaluation key': REMAKE_KEY,
};

export function damaged(kind: string, problem: string): CiphermaxError {
  const remedy = REMEDIES[kind] ?? 'Copy it or make it again.';
  return new CiphermaxError('BAD_FILE', `This ${kind} cannot be read: ${problem}. ${remedy}`);
}

const checksum = (bytes: Uint8Array): Buffer => createHash('sha256').update(bytes).digest();
const asBuffer = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

/** The result owns its whole ArrayBuffer, so it can be transferred to another thread. */
export function seal<Header>(format: Format<Header>, header: Header, parts: readonly Uint8Array[]): Uint8Array {
  const sizes = parts.map(({ length }) => length);
  return sealInPlace(format, header, sizes, (places) => places.forEach((place, i) => place.set(parts[i])));
}

/** `fill` writes every byte of the payload's parts, which have these sizes. */
export function sealInPlace<Header>(
  format: Format<Header>,
  header: Header,
  sizes: readonly number[],
  fill: (parts: Uint8Array[]) => void,
  allocate: (length: number) => Buffer = Buffer.allocUnsafeSlow,
): Uint8Array {
  const json = Buffer.from(JSON.stringify({ kind: format.kind, version: format.version, ...header }));
  const payloadBytes = sizes.reduce((a, b) => a + b, 0);
  const end = PREFIX_BYTES + json.length + payloadBytes;
  const bytes = allocate(end + CHECKSUM_BYTES);
  bytes.set(MAGIC);
  bytes.writeUInt32LE(json.length, 8);
  bytes.writeBigUInt64LE(BigInt(payloadBytes), 12);
  bytes.set(json, PREFIX_BYTES);
  fill(splitPayload(format.kind, bytes.subarray(end - payloadBytes, end), sizes));
  bytes.set(checksum(bytes.subarray(0, end)), end);
  return bytes;
}

/** The whole length that a container's first PREFIX_BYTES declare, checked against the limits. */
export function declaredLength(kind: string, prefix: Uint8Array): number {
  const bytes = asBuffer(prefix);
  if (!bytes.subarray(0, 8).equals(MAGIC.subarray(0, bytes.length))) throw damaged(kind, 'it is not a ciphermax file');
  if (bytes.length < PREFIX_BYTES) throw damaged(kind, `it is cut short at ${bytes.length} bytes`);
  const length = PREFIX_BYTES + bytes.readUInt32LE(8) + Number(bytes.readBigUInt64LE(12)) + CHECKSUM_BYTES;
  if (bytes.readUInt32LE(8) > MAX_HEADER_BYTES || length > MAX_CONTAINER_BYTES) {
    throw damaged(kind, `it declares ${length} bytes, which is more than any has`);
  }
  return length;
}

const envelope = z.looseObject({ kind: z.string().regex(/^[a-z -]{1,40}$/), version: z.number() });

function parseHeader<Header>({ kind, version, earlier = [], header }: Format<Header>, json: string): Header {
  let fields: z.infer<typeof envelope>;
  try {
    fields = envelope.parse(JSON.parse(json));
  } catch {
    throw damaged(kind, 'its header is malformed');
  }
  if (fields.kind !== kind) {
    throw new CiphermaxError(
      'BAD_FILE',
      `Expected a file of kind "${kind}", received "${fields.kind}". Check the path.`,
    );
  }
  checkVersion(`This ${kind}`, fields, [...earlier, version]);
  const parsed = header.safeParse(fields);
  if (!parsed.success) throw damaged(kind, `its header has a bad "${parsed.error.issues[0].path.join('.')}"`);
  return parsed.data;
}

/** All that the checksum covers. */
function coveredOf(kind: string, data: Uint8Array): Buffer {
  const bytes = asBuffer(data);
  const length = declaredLength(kind, bytes);
  if (length === bytes.length) return bytes.subarray(0, length - CHECKSUM_BYTES);
  const problem = bytes.length < length ? 'is cut short' : 'is too long';
  throw damaged(kind, `it ${problem}, with ${bytes.length} bytes for ${length}`);
}

/**
 * Checks everything before it returns anything. The payload is a view of `data`. `taken` is the SHA-256 of all but the
 * last CHECKSUM_BYTES, if the caller has it already.
 */
export function unseal<Header>(format: Format<Header>, data: Uint8Array, taken?: Uint8Array): Container<Header> {
  const covered = coveredOf(format.kind, data);
  const intact = asBuffer(taken ?? checksum(covered)).equals(data.subarray(-CHECKSUM_BYTES));
  if (!intact) throw damaged(format.kind, 'its checksum is wrong');
  const start = PREFIX_BYTES + covered.readUInt32LE(8);
  return {
    header: parseHeader(format, covered.toString('utf8', PREFIX_BYTES, start)),
    payload: covered.subarray(start),
  };
}

/** Cuts a payload into parts of the sizes that its header implies. */
export function splitPayload(kind: string, payload: Uint8Array, sizes: readonly number[]): Uint8Array[] {
  const expected = sizes.reduce((a, b) => a + b, 0);
  if (payload.length !== expected) throw damaged(kind, `it holds ${payload.length} bytes of data for ${expected}`);
  let end = 0;
  return sizes.map((size) => payload.subarray(end, (end += size)));
}

/** The checksum that ends a container, or any tail of one, in hex. It addresses the container by content. */
export function digestOf(tail: Uint8Array): string {
  return asBuffer(tail).subarray(-CHECKSUM_BYTES).toString('hex');
}
