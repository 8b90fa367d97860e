// A float model of the evaluator. It encrypts nothing; it adds CKKS's noise, and keeps its rules on levels and scales.
import { lazy } from '../support/lazy.js';
import { bootstrapError, bootstrapInputLevel, highestBootstrapLevel, sharedPrimeError } from './bootstrap/layout.js';
import { checkLevel, checkSum, termFactor, type BlockRow } from './evaluator.js';
import type { BootstrapRequest, Stack, CircuitEvaluator, RotationStages, Sum, Target } from './evaluator.js';
import { sumTerms, type FloatTerm } from './floats.js';
import { dividesBabySteps, type RealMatrix } from './linear/matrix.js';
import { PlainProducts } from './linear/plain-product.js';
import { pendingFor } from './operations.js';
import { wrapSlots } from './overflow.js';
import { primeAt, roundingNoise, type Params } from './params.js';
import { expandSeed } from './random.js';
import { SlotPool } from './slot-pool.js';

export interface SimulatedCiphertext extends Stack {
  /** Each item's slots, times the scale. */
  readonly items: readonly Float64Array[];
}

const NOISE_SAMPLES = 2 ** 20;
/** From one draw's first sample to the next one's. It is a prime, and more than any ring's slots. */
const DRAW_STEP = 40_009;

/** A slot's rounding noise is a Gaussian times the secret's value there, which makes it Laplacian. Unit variance. */
const laplaceSamples = lazy((): Float64Array => {
  const bytes = expandSeed(new Uint8Array(32), 0, 0, 4 * NOISE_SAMPLES);
  const words = new DataView(bytes.buffer, bytes.byteOffset);
  const samples = new Float64Array(NOISE_SAMPLES);
  for (let i = 0; i < NOISE_SAMPLES; i++) {
    const uniform = (words.getInt32(4 * i, true) + 0.5) / 2 ** 31;
    samples[i] = Math.sign(uniform) * Math.log(Math.abs(uniform)) * Math.SQRT1_2;
  }
  return samples;
});

/** A plaintext has two coefficients for each slot of its period, and each is rounded to an integer. */
const encodingNoise = (period: number): number => Math.sqrt(period / 12);

function itemOf({ items, count }: SimulatedCiphertext, item: number): Float64Array {
  if (items.length === 0) throw new RangeError('A ciphertext was used after its scope had freed it.');
  return items[item % count];
}

/** Fills the slots with copies of the first `period`. */
function repeat(slots: Float64Array, period: number): Float64Array {
  for (let filled = period; filled < slots.length; filled *= 2) slots.copyWithin(filled, 0, filled);
  return slots;
}

/** Leaves in the first `period` slots the sums of all those a multiple of it away. */
function fold(slots: Float64Array, period: number): Float64Array {
  for (let half = slots.length / 2; half >= period; half /= 2) {
    sumTerms(slots.subarray(0, half), [
      [slots, 1],
      [slots, 1, half],
    ]);
  }
  return slots.subarray(0, period);
}

export class Simulator implements CircuitEvaluator<SimulatedCiphertext> {
  private readonly pool: SlotPool;
  private readonly products: PlainProducts;
  private readonly roundingNoise: number;
  /** By level. */
  private readonly moduli: number[] = [];
  private nextSample = 0;

  /**
   * An overflow throws, which finds a faulty circuit at once. For one with an alarm it can wrap around, as in CKKS.
   * Up to `weightBytes` of stored weights are kept between their uses.
   */
  constructor(
    readonly params: Params,
    private readonly options: { readonly overflow?: 'throw' | 'wrap'; readonly weightBytes?: number } = {},
  ) {
    this.pool = new SlotPool(params.slots);
    this.products = new PlainProducts(params.slots, options.weightBytes);
    this.roundingNoise = roundingNoise(params);
    for (const prime of params.primes) this.moduli.push((this.moduli.at(-1) ?? 1) * Number(prime));
  }

  scope<T>(body: () => T, consumed?: unknown): T {
    return this.pool.scope(body, consumed);
  }

  encode(values: (item: number) => Float64Array, target: Target, count: number): SimulatedCiphertext {
    return this.stack(target, count, (item) => {
      const period = values(item);
      const slots = this.pool.take();
      sumTerms(slots.subarray(0, period.length), [[period, target.scale], this.noise(encodingNoise(period.length))]);
      return repeat(slots, period.length);
    });
  }

  /** As under the public key, which ends in a rounding. The secret key adds less noise. */
  encrypt(values: Float64Array, target: Target): SimulatedCiphertext {
    const c = this.encode(() => values, target, 1);
    sumTerms(c.items[0], [[c.items[0], 1], this.noise(this.roundingNoise)]);
    return c;
  }

  decode(c: SimulatedCiphertext): Float64Array[] {
    return Array.from({ length: c.count }, (_, item) => {
      const slots = new Float64Array(this.params.slots);
      const largest = sumTerms(slots, [[itemOf(c, item), 1]]);
      // Decrypting reads two primes.
      if (this.options.overflow === 'wrap') this.checkSize(slots, largest, Math.min(1, c.level));
      for (let i = 0; i < slots.length; i++) slots[i] /= c.scale;
      return slots;
    });
  }

  sum(sum: Sum<SimulatedCiphertext>, target: Target): SimulatedCiphertext {
    const items = this.termsOf(sum, target);
    return this.stack(target, items.length, (item) => this.summed(items[item], (sum.constant ?? 0) * target.scale));
  }

  rescale(pending: SimulatedCiphertext): SimulatedCiphertext {
    return this.sumSlots(pending, this.params.slots, true);
  }

  rescaledSum(sum: Sum<SimulatedCiphertext>, pending: Target): SimulatedCiphertext {
    return this.rescaleInPlace(this.sum(sum, pending));
  }

  rotate(c: SimulatedCiphertext, steps: number): SimulatedCiphertext {
    return this.stack(c, c.count, (item) => this.summed([[itemOf(c, item), 1, steps], this.noise(this.roundingNoise)]));
  }

  sumSlots(c: SimulatedCiphertext, period: number, rescale: boolean, addConjugate = false): SimulatedCiphertext {
    checkLevel(c, rescale ? 1 : 0);
    const divisor = rescale ? primeAt(this.params, c.level) : 1;
    const target = { level: rescale ? c.level - 1 : c.level, scale: c.scale / divisor };
    // The noise of early rotations is summed by the later ones, unless a rescaling wipes it out.
    const growth = rescale ? 1 : Math.sqrt(this.params.slots / period / 2);
    return this.stack(target, c.count, (item) => {
      const out = this.pool.take();
      const sums = period < out.length ? this.periodSums(out, itemOf(c, item), period) : itemOf(c, item);
      const terms = [[sums, (addConjugate ? 2 : 1) / divisor] as const, this.noise(growth * this.roundingNoise)];
      return this.checkSize(out, sumTerms(out, terms), target.level);
    });
  }

  sumRotations(c: SimulatedCiphertext, stages: RotationStages, rescale: boolean): SimulatedCiphertext {
    if (rescale && stages.length === 0) return this.rescale(c);
    const sum = this.stack(c, c.count, (item) => {
      const slots = itemOf(c, item);
      let out = slots;
      for (const stage of stages) {
        const last = out;
        out = this.summed([...stage.map((steps): FloatTerm => [last, 1, steps]), this.noise(this.roundingNoise)]);
        if (last !== slots) this.pool.give(last);
      }
      if (rescale) return out;
      const checked = out === slots ? this.pool.take() : out;
      return this.checkSize(checked, sumTerms(checked, [[out, 1]]), c.level);
    });
    return rescale ? this.rescaleInPlace(sum) : sum;
  }

  /** As a stack of two. */
  pair(a: SimulatedCiphertext, b: SimulatedCiphertext): SimulatedCiphertext {
    return this.stack(a, 2, (item) => {
      const slots = this.pool.take();
      slots.set(itemOf([a, b][item], 0));
      return slots;
    });
  }

  unpair({ level, scale, items }: SimulatedCiphertext): SimulatedCiphertext[] {
    const doubled = (slots: Float64Array): SimulatedCiphertext =>
      this.sum({ terms: [[{ level, scale, count: 1, items: [slots] }, 1]] }, { level, scale: 2 * scale });
    // A conjugation adds the noise of a rotation.
    return items.map((slots) => this.scope(() => this.rotate(doubled(slots), 0)));
  }

  realPart(product: SimulatedCiphertext): SimulatedCiphertext {
    return this.scope(() => {
      const [ac, bd] = this.unpair(product);
      return this.sum({ terms: [[ac, 1] as const, [bd, -1] as const] }, ac);
    });
  }

  multiplyMatrices(
    terms: readonly (readonly [RealMatrix, SimulatedCiphertext])[],
    target: Target,
    stages: RotationStages = [],
  ): SimulatedCiphertext {
    const pending = pendingFor(this.params, target);
    const count = Math.max(...terms.map(([, c]) => c.count));
    return this.scope(() => {
      const sum = this.stack(pending, count, () => this.pool.take().fill(0));
      for (const [matrix, c] of terms) {
        checkLevel(c, pending.level);
        const input = dividesBabySteps(this.params.degree, matrix) ? this.rotate(c, 0) : c;
        sum.items.forEach((out, item) => {
          const slots = itemOf(input, item);
          this.products.add(out, matrix, slots, pending.scale / c.scale);
          sumTerms(out, [[out, 1], this.noise(this.weightNoise(matrix, slots))]);
        });
      }
      return { ...this.sumRotations(sum, stages, true), scale: target.scale };
    });
  }

  multiplyBlocks(rows: readonly BlockRow[], inputs: readonly SimulatedCiphertext[]): SimulatedCiphertext[] {
    const termsOf = (row: readonly RealMatrix[]): [RealMatrix, SimulatedCiphertext][] =>
      row.map((matrix, i) => [matrix, inputs[i]]);
    return rows.map(({ matrices, target, stages }) => this.multiplyMatrices(termsOf(matrices), target, stages));
  }

  bootstrapAll(cs: readonly SimulatedCiphertext[], request: BootstrapRequest): SimulatedCiphertext[] {
    return cs.map((c) => this.rescale(this.bootstrap(c, request)));
  }

  bootstrap(c: SimulatedCiphertext, request: BootstrapRequest): SimulatedCiphertext {
    const { slots: period, amplitude } = request;
    checkLevel(c, bootstrapInputLevel(period, request.sharesPrime));
    checkLevel({ level: highestBootstrapLevel(this.params, period) }, request.level);
    const target = pendingFor(this.params, request);
    const error = bootstrapError(this.params);
    const rounding = sharedPrimeError(this.params, request, c.scale);
    const size = amplitude * target.scale;
    const toAngle = period / this.params.slots / c.scale / amplitude;
    return this.stack(target, c.count, (item) => {
      const out = this.summed([[itemOf(c, item), toAngle]]);
      const sines = fold(out, period);
      let squares = 0;
      for (let i = 0; i < period; i++) {
        sines[i] = Math.sin(sines[i]);
        squares += sines[i] ** 2;
      }
      const shared = Math.hypot(error.shared / 8, rounding * Math.sqrt(squares / period));
      sumTerms(sines, [[sines, size], this.noise(size * shared)]);
      sumTerms(out, [[repeat(out, period), 1], this.noise(size * error.typical)]);
      return out;
    });
  }

  private stack({ level, scale }: Target, count: number, make: (item: number) => Float64Array): SimulatedCiphertext {
    return { level, scale, count, items: this.pool.own(Array.from({ length: count }, (_, item) => make(item))) };
  }

  private summed(terms: readonly FloatTerm[], constant?: number): Float64Array {
    const out = this.pool.take();
    sumTerms(out, terms, constant);
    return out;
  }

  /** For each item of the result. */
  private termsOf(sum: Sum<SimulatedCiphertext>, target: Target): FloatTerm[][] {
    checkSum(sum, target);
    const { products = [], terms = [], collapse } = sum;
    const count = Math.max(...[...products.flat(), ...terms.map(([term]) => term)].map((c) => c.count));
    const items = Array.from({ length: count }, (_, item): FloatTerm[] => [
      ...products.map(([a, b]): FloatTerm => [itemOf(a, item), itemOf(b, item)]),
      ...terms.map(([term, coefficient]): FloatTerm => [itemOf(term, item), termFactor(term, coefficient, target)]),
    ]);
    return collapse ? [items.flat()] : items;
  }

  private periodSums(out: Float64Array, slots: Float64Array, period: number): Float64Array {
    out.set(slots);
    fold(out, period);
    return repeat(out, period);
  }

  /** For a result that nothing else has seen. */
  private rescaleInPlace(c: SimulatedCiphertext): SimulatedCiphertext {
    checkLevel(c, 1);
    const prime = primeAt(this.params, c.level);
    for (const slots of c.items) {
      this.checkSize(slots, sumTerms(slots, [[slots, 1 / prime], this.noise(this.roundingNoise)]), c.level - 1);
    }
    return { ...c, level: c.level - 1, scale: c.scale / prime };
  }

  /** What the rounding of a matrix's diagonals adds to a slot of its product, before the rescaling. */
  private weightNoise({ period, offsets }: RealMatrix, slots: Float64Array): number {
    let squares = 0;
    for (let i = 0; i < slots.length; i++) squares += slots[i] * slots[i];
    return encodingNoise(period) * Math.sqrt((offsets.length * squares) / slots.length);
  }

  private checkSize(slots: Float64Array, largest: number, level: number): Float64Array {
    // No coefficient is larger than the largest slot.
    if (largest < this.moduli[level] / 2) return slots;
    if (this.options.overflow !== 'wrap') throw new RangeError(`A value overflows the modulus at level ${level}.`);
    wrapSlots(slots, this.moduli[level]);
    return slots;
  }

  private noise(deviation: number): FloatTerm {
    this.nextSample = (this.nextSample + DRAW_STEP) % NOISE_SAMPLES;
    return [laplaceSamples(), deviation, this.nextSample];
  }
}
