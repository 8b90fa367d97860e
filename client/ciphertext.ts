// Ciphertexts as programs hold them: opaque, and tied to their key set.
import { badArgument } from '../support/errors.js';
import { expand, loadCiphertexts, saveCiphertexts, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import { MAX_CIPHERTEXTS, type Note } from '../he/formats/ciphertexts.js';
import { checkOwner, type Owner } from '../he/formats/owner.js';
import { SEED_BYTES } from '../he/random.js';
import { Ring } from '../he/ring/ring.js';
import { fromSealBytes, PORTABLE_VERSION, toSealBytes } from '../he/seal/bytes.js';
import type { SealData } from '../he/seal/header.js';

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
  /** Takes what SEAL saves: compressed or not, seeded or not, and as bytes or in base64. */
  loadSeal(bytes: Uint8Array | string): Ciphertext;
}

const contents = new WeakMap<
  Ciphertext,
  { readonly owner: Owner; readonly packed: PackedCiphertext; readonly note: Note }
>();

export function wrap(owner: Owner, packed: PackedCiphertext, note: Note = {}): Ciphertext {
  const ciphertext = Object.freeze({ level: packed.level, scale: packed.scale });
  contents.set(ciphertext, { owner, packed, note });
  return ciphertext;
}

export function unwrap(owner: Owner, ciphertext: Ciphertext): PackedCiphertext {
  const content = contents.get(ciphertext);
  if (!content) throw badArgument('a ciphertext', 'one that was encrypted, computed or loaded', typeof ciphertext);
  checkOwner('ciphertext', content.owner, owner);
  return content.packed;
}

/** Of a ciphertext that `unwrap` has taken. */
export function noteOf(ciphertext: Ciphertext): Note {
  return contents.get(ciphertext)!.note;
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

export function checkSealData(data: SealData): SealData {
  return typeof data === 'string' ? data : checkBytes(data);
}

function checkBytes(bytes: Uint8Array): Uint8Array {
  if (!(bytes instanceof Uint8Array)) throw badArgument('bytes', 'a Uint8Array', typeof bytes);
  return bytes;
}

export function storageFor(owner: Owner): Storage & { close(): void } {
  const { params } = owner;
  let ring: Ring | undefined;
  const whole = (c: PackedCiphertext): PackedCiphertext =>
    c.c1.length === SEED_BYTES ? expand((ring ??= Ring.open(params, { device: 'cpu', threads: 1 })), c) : c;
  return {
    save(ciphertexts) {
      const packed = unwrapAll(owner, ciphertexts);
      const notes = ciphertexts.map(noteOf);
      return saveCiphertexts(
        owner,
        packed,
        notes.some((note) => Object.values(note).some(Boolean)) ? notes : undefined,
      );
    },
    load(bytes) {
      // A copy, since the ciphertexts are views and the caller may use its bytes again.
      const stored = loadCiphertexts(new Uint8Array(checkBytes(bytes)));
      checkOwner('ciphertext list', stored, owner);
      return stored.ciphertexts.map((packed, index) => wrap(owner, packed, stored.notes?.[index]));
    },
    saveSeal: (ciphertext) => toSealBytes(params, whole(unwrap(owner, ciphertext)), PORTABLE_VERSION),
    loadSeal: (bytes) => wrap(owner, fromSealBytes(params, checkSealData(bytes))),
    close() {
      ring?.close();
      ring = undefined;
    },
  };
}
