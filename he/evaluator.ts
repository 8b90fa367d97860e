// What a circuit computes with. CKKS and the float simulator both implement it.
import type { RealMatrix } from './linear/matrix.js';
import type { PlainTensor } from './linear/plain-tensor.js';
import type { Params } from './params.js';

/** A stack of `count` ciphertexts of real slots. The scale is exact; nothing rounds it. */
export interface Stack {
  readonly level: number;
  readonly scale: number;
  readonly count: number;
}

/** Σ a·b + Σ coefficient·term + constant. A stack of one serves every item of a larger stack. */
export interface Sum<C> {
  readonly products?: readonly (readonly [C, C])[];
  readonly terms?: readonly (readonly [C, number])[];
  readonly constant?: number;
  /** Also sums over the items of stacks. */
  readonly collapse?: boolean;
}

export interface Target {
  readonly level: number;
  readonly scale: number;
}

/** Stages of rotations. Each replaces a ciphertext by the sum of its rotations by these steps, so [0, 1] adds neighbours. */
export type RotationStages = readonly (readonly number[])[];

/** One output of a product of blocks, with a matrix for each input. */
export interface BlockRow {
  readonly matrices: readonly RealMatrix[];
  readonly target: Target;
  readonly stages?: RotationStages;
}

/** Slots that vary between runs: each is the tensor's value at its index, or 0 at an index of −1. */
export interface VaryingSlots {
  readonly tensor: PlainTensor;
  indices(): Int32Array;
}

export interface BootstrapRequest extends Target {
  /**
   * Makes a low bootstrap use the keys of a high one, and not its own smaller and faster ones. A circuit that
   * has both kinds then needs one set.
   */
  readonly sharesKeys?: boolean;
  /**
   * Two matrices share a prime, so over 1024 slots it starts a level lower. That adds about 2^-21 of the values' root
   * mean square where the amplitude times their scale is 2^46, and the root of any factor more.
   */
  readonly sharesPrime?: boolean;
  /** The period of the slots, a power of two. Fewer are faster. */
  readonly slots: number;
  /** The result is amplitude · sin(x / amplitude), for |x| up to half of the amplitude or a little more. */
  readonly amplitude: number;
}

/**
 * Results of `sum` with products, and of `bootstrap`, are pending: they stand one level up, at a scale that still holds
 * that level's prime, until `rescale` ends them. Whatever is summed meanwhile shares one relinearization and one rounding.
 */
export interface CircuitEvaluator<C extends Stack> {
  readonly params: Params;
  /** Frees what `body` makes, and `consumed`, unless `body` returns it. */
  scope<T>(body: () => T, consumed?: unknown): T;
  /**
   * Public values, repeated over the slots, as the right factor of a product or as a term. If a replay must not take them
   * for the same again, `varying` describes the same values of one item.
   */
  encode(values: (item: number) => Float64Array, target: Target, count: number, varying?: VaryingSlots): C;
  /** Spends no level. Products must have the target's scale, and each coefficient must be an integer at that scale. */
  sum(sum: Sum<C>, target: Target): C;
  rescale(pending: C): C;
  /** `sum`, then `rescale`, without storing what lies between. */
  rescaledSum(sum: Sum<C>, pending: Target): C;
  /** Moves slot j + steps to slot j. */
  rotate(c: C, steps: number): C;
  /**
   * Gives each slot the sum of all those a multiple of `period` away, and rescales if asked. Noise is complex;
   * `addConjugate` cancels its imaginary part, and doubles the result.
   */
  sumSlots(c: C, period: number, rescale: boolean, addConjugate?: boolean): C;
  /** Sums rotations, stage by stage, and rescales if asked. Each distance needs its key. */
  sumRotations(c: C, stages: RotationStages, rescale: boolean): C;
  /** a + i · b, of two at one level and scale. Sums, rotations and real factors then serve both for the price of one. */
  pair(a: C, b: C): C;
  /** The two parts of a pair, at twice its scale. */
  unpair(c: C): C[];
  /** Of a product of two pairs, which has no other use: a · c − b · d, at twice its scale. */
  realPart(product: C): C;
  /** Σ matrix · c, then `sumRotations`. It takes one level, and meets any target scale. */
  multiplyMatrices(terms: readonly (readonly [RealMatrix, C])[], target: Target, stages?: RotationStages): C;
  /** The same for several outputs, which share the inputs' rotations. The inputs are stacks of one size. */
  multiplyBlocks(rows: readonly BlockRow[], inputs: readonly C[]): C[];
  /** Needs `inputLevel` levels (see bootstrap/layout.ts) at any scale. Rescaling the result meets the target. */
  bootstrap(c: C, request: BootstrapRequest): C;
  /** `bootstrap` and `rescale` of each. Those at one scale that fill all slots share all but the sine. */
  bootstrapAll(cs: readonly C[], request: BootstrapRequest): C[];
}

/** The integer that multiplies a term of a sum. Scales that do not fit are a bug in the circuit, and never rounded over. */
export function termFactor(term: Stack, coefficient: number, target: Target): number {
  const exact = (coefficient * target.scale) / term.scale;
  const error = Math.abs((Math.round(exact) * term.scale) / target.scale - coefficient);
  if (!(error <= 2 ** -24 * Math.max(1, Math.abs(coefficient)))) {
    throw new RangeError(`A term at scale ${term.scale} cannot be multiplied by ${coefficient} at ${target.scale}.`);
  }
  return Math.round(exact);
}

export function checkSum({ products = [], terms = [] }: Sum<Stack>, target: Target): void {
  for (const { level } of [...products.flat(), ...terms.map(([term]) => term)]) checkLevel({ level }, target.level);
  for (const [a, b] of products) {
    if (!(Math.abs((a.scale * b.scale) / target.scale - 1) < 2 ** -44)) {
      throw new RangeError(`A product at scale ${a.scale * b.scale} cannot join a sum at ${target.scale}.`);
    }
  }
}

export function checkLevel({ level }: { readonly level: number }, needed: number): void {
  if (needed < 0 || level < needed)
    throw new RangeError(`A ciphertext at level ${level} cannot serve level ${needed}.`);
}
