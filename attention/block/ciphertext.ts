// Ciphertexts as programs hold them: opaque, and tied to their key set.
import { badArgument } from '../../support/errors.js';
import { expand, loadCiphertexts, saveCiphertexts, type PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { MAX_CIPHERTEXTS } from '../../he/formats/ciphertexts.js';
import { checkOwner, type Owner } from '../../he/formats/owner.js';
import { SEED_BYTES } from '../../he/random.js';
import { Ring } from '../../he/ring/ring.js';
import { fromSealBytes, toSealBytes } from '../../he/seal/bytes.js';

export interface Ciphertext {
  /** The multiplications that it can still bear. */
  readonly level: number;
  readonly scale: number;
}

/** How ciphertexts of one key set leave a program and come back. */
export interface Storage {
  /** Our compact form, with a version, the key set's fingerprint and a checksum. */
  save(ciphertexts: readonly Ciphertext[]): Uint8Array;
  load(bytes: Uint8Array): Ciphertext[];
  /** Microsoft SEAL's uncompressed bytes, which name no key and have no checksum. */
  saveSeal(ciphertext: Ciphertext): Uint8Array;
  loadSeal(bytes: Uint8Array): Ciphertext;
}

const contents = new WeakMap<Ciphertext, { readonly owner: Owner; readonly packed: PackedCiphertext }>();

export function wrap(owner: Owner, packed: PackedCiphertext): Ciphertext {
  const ciphertext = Object.freeze({ level: packed.level, scale: packed.scale });
  contents.set(ciphertext, { owner, packed });
  return ciphertext;
}

export function unwrap(owner: Owner, ciphertext: Ciphertext): PackedCiphertext {
  const content = contents.get(ciphertext);
  if (!content) throw badArgument('a ciphertext', 'one that was encrypted, computed or loaded', typeof ciphertext);
  checkOwner('ciphertext', content.owner, owner);
  return content.packed;
}

export function unwrapAll(owner: Owner, list: readonly Ciphertext[]): PackedCiphertext[] {
  if (!Array.isArray(list) || list.length < 1 || list.length > MAX_CIPHERTEXTS) {
    throw badArgument(
      'the ciphertexts',
      `an array of 1 to ${MAX_CIPHERTEXTS}`,
      Array.isArray(list) ? list.length : typeof list,
    );
  }
  return list.map((ciphertext) => unwrap(owner, ciphertext));
}

export function checkBytes(bytes: Uint8Array): Uint8Array {
  if (!(bytes instanceof Uint8Array)) throw badArgument('bytes', 'a Uint8Array', typeof bytes);
  return bytes;
}

export function storageFor(owner: Owner): Storage & { close(): void } {
  const { params } = owner;
  let ring: Ring | undefined;
  const whole = (c: PackedCiphertext): PackedCiphertext =>
    c.c1.length === SEED_BYTES ? expand((ring ??= Ring.open(params, { device: 'cpu', threads: 1 })), c) : c;
  return {
    save: (ciphertexts) => saveCiphertexts(owner, unwrapAll(owner, ciphertexts)),
    load(bytes) {
      // A copy, since the ciphertexts are views and the caller may use its bytes again.
      const stored = loadCiphertexts(new Uint8Array(checkBytes(bytes)));
      checkOwner('ciphertext list', stored, owner);
      return stored.ciphertexts.map((packed) => wrap(owner, packed));
    },
    saveSeal: (ciphertext) => toSealBytes(params, whole(unwrap(owner, ciphertext))),
    loadSeal: (bytes) => wrap(owner, fromSealBytes(params, checkBytes(bytes))),
    close() {
      ring?.close();
      ring = undefined;
    },
  };
}
