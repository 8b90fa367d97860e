// Products with plaintexts that the CPU encodes on the way, so that they never lie in memory.
import type { WeightSource } from './addon.js';
import type { Poly } from './poly.js';
import type { Ring } from './ring.js';

/** Adds an input times one plaintext of a source to a result. Each is given by its place in a list. */
export interface WeighedTerm extends Readonly<Record<'result' | 'input' | 'source', number>> {
  readonly rotation: number;
  readonly real: number;
  readonly imaginary?: number;
}

export interface Weighing {
  readonly limbs: number;
  readonly results: number;
  readonly inputs: readonly Poly[];
  /** Of the longest source. */
  readonly period: number;
  /** A dry run does not call it. */
  sources(): WeightSource[];
  /** Neighbours should share their inputs or results. */
  readonly terms: readonly WeighedTerm[];
}

/** Gathering a plaintext's slots and taking them to coefficients takes about as long as so many of its NTTs. */
const EMBEDDING_NTTS = 1;

const numbersOf = (term: WeighedTerm): number[] => {
  const { result, input, source, rotation, real, imaginary } = term;
  return [result, input, source, rotation, real, Number(imaginary !== undefined), imaginary ?? 0];
};

export function weigh(ring: Ring, { limbs, results, inputs, period, sources, terms }: Weighing): Poly[] {
  const [{ count, polys }] = inputs;
  const outs = Array.from({ length: results }, () => ring.allocate({ count, polys, limbs, special: 0 }));
  const handlesOf = (list: readonly Poly[]): number[] => list.map(({ handle }) => handle);
  ring.native?.weigh(handlesOf(outs), handlesOf(inputs), sources(), Int32Array.from(terms.flatMap(numbersOf)));
  ring.work.ntts += (terms.length * (limbs + EMBEDDING_NTTS) * period) / ring.params.slots;
  ring.work.multiply(terms.length * count * polys * limbs, results * count * polys * limbs);
  return outs;
}
