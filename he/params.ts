import { checkPrimeSync, createHash } from 'node:crypto';
import { badArgument } from '../support/errors.js';
import { checkSecurity } from './security.js';

export interface ParameterLiteral {
  readonly name: string;
  readonly logDegree: number;
  readonly scaleBits: number;
  /** All primes, q0 first. A key takes its special primes from the end of this list. */
  readonly primeBits: readonly number[];
}

export interface Params {
  readonly name: string;
  readonly insecure: boolean;
  readonly logDegree: number;
  readonly degree: number;
  readonly slots: number;
  readonly scale: number;
  readonly primes: readonly bigint[];
  /** A ciphertext at level l lives modulo the first l + 1 primes. */
  readonly maxLevel: number;
  readonly fingerprint: string;
}

/**
 * Every level has the same width, so any level can serve any step, and a bootstrap goes only as high as it must.
 * Below 2^48 the kernels reduce least often. q0 is 4 times the scale, which leaves room for a result up to 2, and the
 * last three primes, the first that a key takes as special ones, keep the noise of a key switch below a rounding.
 */
const CHAIN = [50, ...Array<number>(32).fill(48), 50, 50, 50];

const LITERALS: readonly ParameterLiteral[] = [
  { name: 'n16', logDegree: 16, scaleBits: 48, primeBits: CHAIN },
  { name: 'insecure-n12', logDegree: 12, scaleBits: 48, primeBits: CHAIN },
];

/** For soaks, in which a job must take moments. It is offered to nobody, and has no kernels for CUDA. */
const SOAKED: ParameterLiteral = { name: 'insecure-n10', logDegree: 10, scaleBits: 48, primeBits: CHAIN };

/** For each width, the largest unused prime that is 1 mod 2N. */
function findPrimes({ logDegree, primeBits }: ParameterLiteral): bigint[] {
  const step = 2n << BigInt(logDegree);
  const last = new Map<number, bigint>();
  return primeBits.map((bits) => {
    let candidate = (last.get(bits) ?? (1n << BigInt(bits)) + 1n) - step;
    while (!checkPrimeSync(candidate)) candidate -= step;
    last.set(bits, candidate);
    return candidate;
  });
}

export function createParams(literal: ParameterLiteral): Params {
  const { name, logDegree, scaleBits } = literal;
  const primes = Object.freeze(findPrimes(literal));
  const insecure = name.startsWith('insecure');
  checkSecurity({ name, insecure, logDegree }, 'dense', primes);
  return Object.freeze({
    name,
    insecure,
    logDegree,
    degree: 2 ** logDegree,
    slots: 2 ** (logDegree - 1),
    scale: 2 ** scaleBits,
    primes,
    // A quarter of the primes stay special, so that no key has more than three digits.
    maxLevel: primes.length - Math.ceil(primes.length / 4) - 1,
    fingerprint: createHash('sha256')
      .update([logDegree, scaleBits, ...primes].join())
      .digest('hex')
      .slice(0, 16),
  });
}

export const PARAMS_NAMES: readonly string[] = LITERALS.map(({ name }) => name);

const created = new Map<string, Params>();

export function paramsNamed(name = 'n16'): Params {
  const literal = [...LITERALS, SOAKED].find((candidate) => candidate.name === name);
  if (!literal) throw badArgument('params', PARAMS_NAMES.join(' or '), name);
  if (!created.has(name)) created.set(name, createParams(literal));
  return created.get(name)!;
}

/** The prime that a rescaling from `level` divides by. */
export function primeAt(params: Params, level: number): number {
  return Number(params.primes[level]);
}

/**
 * The standard deviation that one rounding adds to a slot, times the scale: sqrt(N/18) a coefficient, N/2 of them. A key
 * switch before it adds a quarter of that, which makes 3% more.
 */
export function roundingNoise(params: Params): number {
  return (Math.hypot(1, 1 / 4) * params.degree) / 6;
}
