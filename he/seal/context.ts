// node-seal on our primes.
import { createRequire } from 'node:module';
import type { Context } from 'node-seal/implementation/context.js';
import type { SEALLibrary } from 'node-seal/implementation/seal.js';
import type { Params } from '../params.js';

export type Seal = SEALLibrary;

/** Each call gives a WebAssembly instance of its own, whose memory goes when the last reference does. */
export function loadSeal(): Promise<Seal> {
  return (createRequire(import.meta.url)('node-seal') as () => Promise<Seal>)();
}

/** A level's primes, and the one special prime that SEAL expects after them. */
export function sealPrimes({ primes }: Params, level: number): bigint[] {
  return [...primes.slice(0, level + 1), primes.at(-1)!];
}

/** SEAL's own security table stops at N = 2^15, so the check in params.ts stands in for it. */
export function sealContext(seal: Seal, params: Params, level: number, withLowerLevels = false): Context {
  const moduli = sealPrimes(params, level).map((prime) => seal.Modulus(prime));
  const vector = seal.Vector();
  vector.from(moduli.map((modulus) => modulus.instance) as never, 'Modulus');
  const parameters = seal.EncryptionParameters(seal.SchemeType.ckks);
  parameters.setPolyModulusDegree(params.degree);
  parameters.setCoeffModulus(vector);
  const context = seal.Context(parameters, withLowerLevels, seal.SecurityLevel.none);
  for (const object of [parameters, vector, ...moduli]) object.delete();
  return context;
}
