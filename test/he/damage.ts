import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';

/** With one bit flipped, in a limb that is high enough for decryption to leave it unread, if it has one. */
export function flipped(c: PackedCiphertext) {
  const at = Math.floor(0.4 * c.c0.length);
  return { ...c, c0: c.c0.with(at, c.c0[at] ^ 1) };
}
