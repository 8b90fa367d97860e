import type { Params } from '../params.js';
import type { Basis } from '../ring/poly.js';

/** The size of a key. It serves its own number of limbs and any smaller one. */
export interface Tier extends Basis {
  readonly digits: number;
}

/**
 * Names an evaluation key. `square` relinearizes, `galois` rotates or conjugates, and the other two carry a ciphertext
 * to the sparse secret and back.
 */
export interface KeyId extends Tier {
  readonly kind: 'square' | 'galois' | 'to-sparse' | 'from-sparse';
  readonly galois: number;
}

/** The one key under the sparse secret. It must stay modulo q0 and one special prime: its security rests on that. */
export const TO_SPARSE: KeyId = { kind: 'to-sparse', galois: 1, limbs: 1, special: 1, digits: 1 };

export function keyName({ kind, galois, limbs, special, digits }: KeyId): string {
  return `${kind}${galois === 1 ? '' : `-${galois}`}-q${limbs}-p${special}-d${digits}`;
}

export function distinctKeys(ids: readonly KeyId[]): KeyId[] {
  return [...new Map(ids.map((id) => [keyName(id), id])).values()];
}

/** The tier itself if the ring has that many primes, and otherwise one that serves every level. */
function fitted(params: Params, tier?: Tier): Tier {
  const limbs = params.maxLevel + 1;
  if (tier && tier.limbs + tier.special <= params.primes.length) return tier;
  const special = params.primes.length - limbs;
  return { limbs, special, digits: Math.ceil(limbs / special) };
}

/**
 * The key that relinearizes before a rescaling. That divides the key's noise by one more prime, so a digit may be one
 * prime longer than P, provided P has the chain's three wide primes. One key a tier is cheap, so the tiers are fine.
 */
export function rescalingTier(params: Params, level: number): Tier {
  // From 8 limbs on, two digits are 6% faster with AVX2, and take a quarter less room since two levels share a key.
  const digits = level < 7 ? 1 : 2;
  const size = Math.max(4, Math.ceil((level + 1) / digits));
  return fitted(params, { limbs: digits * size, special: size - 1, digits });
}

const ROTATION_TIERS: readonly Tier[] = [
  { limbs: 3, special: 3, digits: 1 },
  ...[4, 7, 12].map((special) => ({ limbs: 2 * special, special, digits: 2 })),
];

/** The keys that rotate at a level. There are many of those, so levels share them in coarse tiers. */
export function rotationTier(params: Params, level: number): Tier {
  return fitted(
    params,
    ROTATION_TIERS.find(({ limbs }) => limbs > level),
  );
}

/** As many special primes as limbs. Such keys are the smallest, and a switch reads the least. */
export function oneDigitTier(params: Params, level: number): Tier {
  return fitted(params, { limbs: level + 1, special: level + 1, digits: 1 });
}

/**
 * The keys of a bootstrap whose rotations start at level `top`. Those from the sparse secret work one level
 * higher. One digit can serve half of the chain, since the other half must be its special primes.
 */
export function bootstrapTiers(params: Params, top: number, shared: boolean): Record<'rotations' | 'fromSparse', Tier> {
  const half = Math.floor(params.primes.length / 2);
  const low = top < half && !shared;
  const rotations = low ? oneDigitTier(params, half - 1) : rotationTier(params, Math.max(top, half));
  return { rotations, fromSparse: { limbs: rotations.limbs + 1, special: 1, digits: 1 } };
}
