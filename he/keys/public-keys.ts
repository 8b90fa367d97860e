// The stored form of the keys that anyone may hold: evaluation keys and the public key. Each is a list of encryptions
// (b, a) of which only b is stored, after the seed that gives every a.
import { z } from 'zod';
import { borrowBytes } from '../../support/borrowed-bytes.js';
import { damaged, sealInPlace, splitPayload, unseal, type Format } from '../formats/container.js';
import { checkOwner, ownerFields, ownerHeader, readOwner, type Owner } from '../formats/owner.js';
import type { Params } from '../params.js';
import { SEED_BYTES } from '../random.js';
import { packedSize, packKey, unpackKey } from '../ring/limbs.js';
import type { Basis, Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { keyName, type KeyId } from './key-id.js';

const header = z.object({ ...ownerFields, name: z.string().max(60) });
type KeyHeader = z.infer<typeof header>;
type KeyFormat = Format<KeyHeader>;

/** What a key is called and how it is laid out. */
export interface KeyLayout {
  readonly format: KeyFormat;
  readonly name: string;
  readonly basis: Basis;
  readonly items: number;
}

const PUBLIC_KEY: KeyFormat = { kind: 'public key', version: 1, header };
const EVALUATION_KEY: KeyFormat = { kind: 'evaluation key', version: 1, header };

export function evaluationKeyLayout(id: KeyId): KeyLayout {
  const basis = { limbs: id.limbs, special: id.special };
  return { format: EVALUATION_KEY, name: keyName(id), basis, items: id.digits };
}

/** Encryption divides by the one special prime, which leaves only the noise of a rounding. */
export function publicKeyLayout(params: Params): KeyLayout {
  return { format: PUBLIC_KEY, name: 'public', basis: { limbs: params.maxLevel + 1, special: 1 }, items: 1 };
}

/** Of the seed, and then of each item's b. */
function partSizes(params: Params, { basis, items }: KeyLayout): number[] {
  return [SEED_BYTES, ...Array<number>(items).fill(packedSize(params, basis))];
}

/** What an evaluation key takes on disk, and as much on a CPU. */
export function evaluationKeyBytes(params: Params, id: KeyId): number {
  return partSizes(params, evaluationKeyLayout(id)).reduce((a, b) => a + b);
}

/** `fill` writes the seed, and then each item's b. The result is borrowed. */
export function saveKey(owner: Owner, layout: KeyLayout, fill: (parts: Uint8Array[]) => void): Uint8Array {
  const header = { ...ownerHeader(owner), name: layout.name };
  return sealInPlace(layout.format, header, partSizes(owner.params, layout), fill, borrowBytes);
}

export function ownerOfPublicKey(bytes: Uint8Array): Owner {
  return readOwner(PUBLIC_KEY.kind, unseal(PUBLIC_KEY, bytes).header);
}

/**
 * The seed, and then each item's b. Bytes of any other kind, such as a secret key, are refused. `checksum` is as
 * `unseal` takes it.
 */
export function readKey(owner: Owner, layout: KeyLayout, bytes: Uint8Array, checksum?: Uint8Array): Uint8Array[] {
  const { format, name } = layout;
  const { header, payload } = unseal(format, bytes, checksum);
  checkOwner(format.kind, readOwner(format.kind, header), owner);
  if (header.name !== name) throw damaged(format.kind, `it is not the key ${name}`);
  return splitPayload(format.kind, payload, partSizes(owner.params, layout));
}

/** Puts a key on the device until `ring.free`. */
export function loadKey(ring: Ring, owner: Owner, layout: KeyLayout, bytes: Uint8Array, checksum?: Uint8Array): Poly {
  const { format, basis, items } = layout;
  const parts = readKey(owner, layout, bytes, checksum);
  const stored = bytes.subarray(parts[0].byteOffset - bytes.byteOffset);
  const packs = format === EVALUATION_KEY && ring.native?.packsKeys();
  return ring.lasting(() => (packs ? packKey(ring, basis, items, stored) : unpackKey(ring, basis, parts)));
}
