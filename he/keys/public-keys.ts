// The stored form of the keys that anyone may hold: evaluation keys and the public key. Each is a list of encryptions
// (b, a) of which only b is stored, after the seed that gives every a.
import { z } from 'zod';
import { damaged, seal, splitPayload, unseal, unsealBy, type Container, type Format } from '../formats/container.js';
import { checkOwner, ownerFields, ownerHeader, readOwner, type Owner } from '../formats/owner.js';
import type { Params } from '../params.js';
import { SEED_BYTES } from '../random.js';
import { packedSize, writeKey } from '../ring/limbs.js';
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

export function storedKeyBytes(params: Params, { basis, items }: KeyLayout): number {
  return SEED_BYTES + items * packedSize(params, basis);
}

export function saveKey(owner: Owner, { format, name }: KeyLayout, seed: Uint8Array, items: Uint8Array[]): Uint8Array {
  return seal(format, { ...ownerHeader(owner), name }, [seed, ...items]);
}

export function ownerOfPublicKey(bytes: Uint8Array): Owner {
  return readOwner(PUBLIC_KEY.kind, unseal(PUBLIC_KEY, bytes).header);
}

function partsOf(
  owner: Owner,
  { format, name, basis, items }: KeyLayout,
  { header, payload }: Container<KeyHeader>,
): Uint8Array[] {
  checkOwner(format.kind, readOwner(format.kind, header), owner);
  if (header.name !== name) throw damaged(format.kind, `it is not the key ${name}`);
  const sizes = Array<number>(items).fill(packedSize(owner.params, basis));
  return splitPayload(format.kind, payload, [SEED_BYTES, ...sizes]);
}

/** The seed, and then each item's b. Bytes of any other kind, such as a secret key, are refused. */
export function readKey(owner: Owner, layout: KeyLayout, bytes: Uint8Array): Uint8Array[] {
  return partsOf(owner, layout, unseal(layout.format, bytes));
}

/** Puts a key on the device until `ring.free`. */
export function loadKey(ring: Ring, owner: Owner, layout: KeyLayout, bytes: Uint8Array): Poly {
  const { format, basis, items } = layout;
  return ring.lasting(() => {
    const key = ring.allocate({ ...basis, count: items, polys: 2 });
    unsealBy(format, bytes, (contents, covered) => writeKey(ring, key, partsOf(owner, layout, contents), covered));
    return key;
  });
}
