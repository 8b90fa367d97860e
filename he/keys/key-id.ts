import type { Params } from '../params.js';
import type { Basis } from '../ring/poly.js';

/**
 * Names an evaluation key. `square` relinearizes, `galois` rotates or conjugates, and the other two carry a ciphertext
 * to the sparse secret and back. A key serves its own number of limbs and any smaller one.
 */
export interface KeyId extends Basis {
  readonly kind: 'square' | 'galois' | 'to-sparse' | 'from-sparse';
  readonly galois: number;
}

/** The one key under the sparse secret. It must stay modulo q0 and one special prime: its security rests on that. */
export const TO_SPARSE: KeyId = { kind: 'to-sparse', galois: 1, limbs: 1, special: 1 };

export function keyName({ kind, galois, limbs, special }: KeyId): string {
  return `${kind}${kind === 'galois' ? `-${galois}` : ''}-q${limbs}-p${special}`;
}

export function digitCount({ limbs, special }: Basis): number {
  return Math.ceil(limbs / special);
}

/** Two digits of `special` primes are the cheapest split, where the ring has that many primes to spare. */
function tier(params: Params, special: number): Basis {
  const spare = params.primes.length - params.maxLevel - 1;
  const fits = 3 * special <= params.primes.length && 2 * special <= params.maxLevel + 1;
  return fits ? { limbs: 2 * special, special } : { limbs: params.maxLevel + 1, special: spare };
}

/** The basis of the key that relinearizes at a level. One key a tier is cheap, so the tiers are fine. */
export function squareTier(params: Params, level: number): Basis {
  return tier(params, Math.max(2, Math.ceil((level + 1) / 2)));
}

/** The basis of the keys that rotate at a level. There are many of those, so levels share them in coarse tiers. */
export function rotationTier(params: Params, level: number): Basis {
  return tier(params, [2, 4, 7, 12].find((special) => 2 * special > level) ?? Infinity);
}
