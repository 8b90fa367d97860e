// The one way from a ciphertext to numbers that may leave the library: checked, and rounded.
import { CiphermaxError } from '../../support/errors.js';
import type { Target } from '../evaluator.js';
import type { PackedCiphertext } from '../formats/ciphertexts.js';
import { gridStep, roundToGrid } from '../grid.js';
import type { Params } from '../params.js';
import { NOISE_DEVIATION, SEED_BYTES } from '../random.js';
import type { Decryptor } from './key-holder.js';

/** Devices may order a product of scales differently, which moves its last bits only. */
const SCALE_TOLERANCE = 2 ** -20;

/** A worker that learns which of its results fail can solve for the key, so every such failure advises a new one. */
export function badResult(problem: string, remedy = 'Check the worker with `ciphermax doctor`.'): CiphermaxError {
  const advice =
    'Unless you trust the worker, do not try again with these keys: make new ones, with --keys in a new folder';
  const deletion = '`ciphermax keys --clear-secret` deletes the old ones, once nothing of yours needs them';
  return new CiphermaxError('BAD_RESULT', `${problem} ${remedy} ${advice}. ${deletion}.`);
}

/** The worker writes a result's level and scale, and the scale decides which bits of the decryption are shown. */
export function checkTargets(results: readonly Target[], expected: readonly Target[]): void {
  for (const { level, scale } of results) {
    if (expected.some((due) => due.level === level && Math.abs(scale / due.scale - 1) < SCALE_TOLERANCE)) continue;
    const due = `level ${expected[0].level} and scale ${expected[0].scale}`;
    throw badResult(`A result is at level ${level} and scale ${scale}, where its circuit ends at ${due}.`);
  }
}

/**
 * Whether slots are those of a polynomial that is uniform modulo q, as an overflow or a wrong key leaves. Its
 * coefficients have the variance q²/12 and a slot sums N/2 of them. So the slots are about √(N/6) times as large as the
 * q/2 that a message can reach: 26 times at N = 2^12.
 */
export function looksUniform({ degree, primes }: Params, { level, scale }: Target, slots: ArrayLike<number>): boolean {
  let squares = 0;
  for (let i = 0; i < slots.length; i++) squares += slots[i] * slots[i];
  const size = Math.sqrt(squares / slots.length);
  if (!Number.isFinite(size)) return true;
  // Our decryption reads two primes, and SEAL's all of them.
  return [Math.min(2, level + 1), level + 1].some((limbs) => {
    const uniform = primes.slice(0, limbs).reduce((x, prime) => x * Number(prime), Math.sqrt(degree / 24) / scale);
    return size > uniform / 2 && size < uniform * 2;
  });
}

export function noiseError(): CiphermaxError {
  return badResult(
    'The decrypted slots hold nothing but noise, so a value overflowed or the key is another.',
    "Check that every slot of the scores lies in the plan's range, unused ones too, and the worker with `ciphermax doctor`.",
  );
}

/** `bits` is the accuracy that the caller asked for, if any. */
export function decryptRounded(
  params: Params,
  decryptor: Decryptor,
  ciphertext: PackedCiphertext,
  bits?: number,
): Float64Array {
  const slots = decryptor.decrypt(ciphertext);
  if (looksUniform(params, ciphertext, slots)) throw noiseError();
  // A ciphertext that still has its seed is fresh from the secret key, and has never been rescaled.
  const noise = ciphertext.c1.length === SEED_BYTES ? NOISE_DEVIATION * Math.sqrt(params.slots) : undefined;
  return roundToGrid(slots, gridStep(params, ciphertext.scale, bits, noise));
}
