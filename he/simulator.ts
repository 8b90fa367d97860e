// A float model of the evaluator. It encrypts nothing; it adds CKKS's noise, and keeps its rules on levels and scales.
import { bootstrapError, bootstrapInputLevel, highestBootstrapLevel } from './bootstrap/layout.js';
import { checkLevel, checkSum, termFactor } from './evaluator.js';
import type { BootstrapRequest, Stack, CircuitEvaluator, RotationStages, Sum, Target } from './evaluator.js';
import { dividesBabySteps, type RealMatrix } from './linear/matrix.js';
import { addProduct } from './linear/plain-product.js';
import { pendingFor } from './operations.js';
import { wrapSlots } from './overflow.js';
import { primeAt, roundingNoise, type Params } from './params.js';
import { expandSeed } from './random.js';

export interface SimulatedCiphertext extends Stack {
  /** Each item's slots, times the scale. */
  readonly items: readonly Float64Array[];
}

const NOISE_SAMPLES = 2 ** 20;
let noiseTable: Float64Array | undefined;

/** A slot's rounding noise is a Gaussian times the secret's value there, which makes it Laplacian. Unit variance. */
function laplaceSamples(): Float64Array {
  const bytes = expandSeed(new Uint8Array(32), 0, 0, 4 * NOISE_SAMPLES);
  return Float64Array.from({ length: NOISE_SAMPLES }, (_, i) => {
    const uniform = (bytes.readInt32LE(4 * i) + 0.5) / 2 ** 31;
    return Math.sign(uniform) * Math.log(Math.abs(uniform)) * Math.SQRT1_2;
  });
}

/** A plaintext has two coefficients for each slot of its period, and each is rounded to an integer. */
const encodingNoise = (period: number): number => Math.sqrt(period / 12);

/** What the rounding of a matrix's diagonals adds to a slot of its product, before the rescaling. */
function weightNoise({ period, offsets }: RealMatrix, slots: Float64Array): number {
  let squares = 0;
  for (let i = 0; i < slots.length; i++) squares += slots[i] ** 2;
  return encodingNoise(period) * Math.sqrt((offsets.length * squares) / slots.length);
}

function isBelow(slots: Float64Array, limit: number): boolean {
  for (let i = 0; i < slots.length; i++) if (!(Math.abs(slots[i]) < limit)) return false;
  return true;
}

export class Simulator implements CircuitEvaluator<SimulatedCiphertext> {
  private draws = 0;

  /**
   * An overflow throws, which finds a faulty circuit at once. For one with an alarm it can wrap around, as in CKKS.
   * `everySlot` is for values whose rows may differ very little: see plain-product.ts.
   */
  constructor(
    readonly params: Params,
    private readonly options: { readonly overflow?: 'throw' | 'wrap'; readonly everySlot?: boolean } = {},
  ) {}

  scope<T>(body: () => T): T {
    return body();
  }

  encode(values: (item: number) => Float64Array, target: Target, count: number): SimulatedCiphertext {
    const items = Array.from({ length: count }, (_, item) => {
      const period = values(item).map((value) => value * target.scale);
      this.addNoise(period, encodingNoise(period.length));
      const slots = new Float64Array(this.params.slots);
      for (let start = 0; start < slots.length; start += period.length) slots.set(period, start);
      return slots;
    });
    return { level: target.level, scale: target.scale, count, items };
  }

  /** As under the public key, which ends in a rounding. The secret key adds less noise. */
  encrypt(values: Float64Array, target: Target): SimulatedCiphertext {
    const c = this.encode(() => values, target, 1);
    this.addNoise(c.items[0], roundingNoise(this.params));
    return c;
  }

  decode(c: SimulatedCiphertext): Float64Array[] {
    const copy = { ...c, items: c.items.map((slots) => slots.slice()) };
    // Decrypting reads two primes.
    const { items } = this.options.overflow === 'wrap' ? this.checked({ ...copy, level: Math.min(1, c.level) }) : copy;
    return items.map((slots) => slots.map((value) => value / c.scale));
  }

  sum(sum: Sum<SimulatedCiphertext>, target: Target): SimulatedCiphertext {
    checkSum(sum, target);
    const { products = [], terms = [], constant = 0, collapse } = sum;
    const count = Math.max(...[...products.flat(), ...terms.map(([term]) => term)].map((c) => c.count));
    const blank = (): Float64Array => new Float64Array(this.params.slots).fill(constant * target.scale);
    const items = Array.from({ length: collapse ? 1 : count }, blank);
    for (let item = 0; item < count; item++) {
      const out = items[item % items.length];
      for (const [left, right] of products) {
        const [a, b] = [left.items[item % left.count], right.items[item % right.count]];
        for (let i = 0; i < out.length; i++) out[i] += a[i] * b[i];
      }
      for (const [term, coefficient] of terms) {
        const [a, factor] = [term.items[item % term.count], termFactor(term, coefficient, target)];
        for (let i = 0; i < out.length; i++) out[i] += a[i] * factor;
      }
    }
    return { level: target.level, scale: target.scale, count: items.length, items };
  }

  rescale(pending: SimulatedCiphertext): SimulatedCiphertext {
    return this.sumSlots(pending, this.params.slots, true);
  }

  rescaledSum(sum: Sum<SimulatedCiphertext>, pending: Target): SimulatedCiphertext {
    return this.rescale(this.sum(sum, pending));
  }

  rotate(c: SimulatedCiphertext, steps: number): SimulatedCiphertext {
    const rotated = (slots: Float64Array): Float64Array => slots.map((_, i) => slots[(i + steps) & (slots.length - 1)]);
    return { ...c, items: c.items.map((slots) => this.addNoise(rotated(slots), roundingNoise(this.params))) };
  }

  sumSlots(c: SimulatedCiphertext, period: number, rescale: boolean, addConjugate = false): SimulatedCiphertext {
    checkLevel(c, rescale ? 1 : 0);
    const divisor = rescale ? primeAt(this.params, c.level) : 1;
    // The noise of early rotations is summed by the later ones, unless a rescaling wipes it out.
    const growth = rescale ? 1 : Math.sqrt(this.params.slots / period / 2);
    const items = c.items.map((slots) => {
      const out = new Float64Array(slots.length);
      for (let i = 0; i < slots.length; i++) out[i & (period - 1)] += (addConjugate ? 2 : 1) * (slots[i] / divisor);
      for (let filled = period; filled < out.length; filled *= 2) out.copyWithin(filled, 0, filled);
      return this.addNoise(out, growth * roundingNoise(this.params));
    });
    return this.checked({ ...c, items, level: rescale ? c.level - 1 : c.level, scale: c.scale / divisor });
  }

  sumRotations(c: SimulatedCiphertext, stages: RotationStages, rescale: boolean): SimulatedCiphertext {
    const summed = (slots: Float64Array, stage: readonly number[]): Float64Array => {
      const out = new Float64Array(slots.length);
      for (const steps of stage) for (let i = 0; i < out.length; i++) out[i] += slots[(i + steps) & (out.length - 1)];
      return this.addNoise(out, roundingNoise(this.params));
    };
    const sum = { ...c, items: c.items.map((slots) => stages.reduce(summed, slots)) };
    return rescale ? this.rescale(sum) : this.checked(sum);
  }

  multiplyMatrices(
    terms: readonly (readonly [RealMatrix, SimulatedCiphertext])[],
    target: Target,
    stages: RotationStages = [],
  ): SimulatedCiphertext {
    const pending = pendingFor(this.params, target);
    const count = Math.max(...terms.map(([, c]) => c.count));
    const items = Array.from({ length: count }, () => new Float64Array(this.params.slots));
    for (const [matrix, c] of terms) {
      checkLevel(c, pending.level);
      const rounded = (slots: Float64Array): Float64Array => this.addNoise(slots.slice(), roundingNoise(this.params));
      const inputs = dividesBabySteps(this.params.degree, matrix) ? c.items.map(rounded) : c.items;
      items.forEach((out, item) => {
        const slots = inputs[item % c.count];
        addProduct(out, matrix, slots, pending.scale / c.scale, this.options.everySlot);
        this.addNoise(out, weightNoise(matrix, slots));
      });
    }
    return { ...this.sumRotations({ ...pending, count, items }, stages, true), scale: target.scale };
  }

  multiplyBlocks(
    blocks: readonly (readonly RealMatrix[])[],
    inputs: readonly SimulatedCiphertext[],
    target: Target,
    stages?: RotationStages,
  ): SimulatedCiphertext[] {
    const termsOf = (row: readonly RealMatrix[]): [RealMatrix, SimulatedCiphertext][] =>
      row.map((matrix, i) => [matrix, inputs[i]]);
    return blocks.map((row) => this.multiplyMatrices(termsOf(row), target, stages));
  }

  bootstrapAll(cs: readonly SimulatedCiphertext[], request: BootstrapRequest): SimulatedCiphertext[] {
    return cs.map((c) => this.rescale(this.bootstrap(c, request)));
  }

  bootstrap(c: SimulatedCiphertext, request: BootstrapRequest): SimulatedCiphertext {
    const { slots: period, amplitude } = request;
    checkLevel(c, bootstrapInputLevel(period));
    checkLevel({ level: highestBootstrapLevel(this.params, period) }, request.level);
    const target = pendingFor(this.params, request);
    const error = bootstrapError(this.params);
    const size = amplitude * target.scale;
    const items = c.items.map((slots) => {
      const means = new Float64Array(period);
      for (let i = 0; i < slots.length; i++) means[i & (period - 1)] += (slots[i] * period) / slots.length;
      const sines = this.addNoise(
        means.map((mean) => size * Math.sin(mean / c.scale / amplitude)),
        (size * error.shared) / 8,
      );
      return this.addNoise(
        slots.map((_, i) => sines[i & (period - 1)]),
        size * error.typical,
      );
    });
    return { ...target, count: c.count, items };
  }

  private checked(c: SimulatedCiphertext): SimulatedCiphertext {
    const modulus = this.params.primes.slice(0, c.level + 1).reduce((product, prime) => product * Number(prime), 1);
    for (const slots of c.items) {
      // No coefficient is larger than the largest slot.
      if (isBelow(slots, modulus / 2)) continue;
      if (this.options.overflow !== 'wrap') throw new RangeError(`A value overflows the modulus at level ${c.level}.`);
      wrapSlots(slots, modulus);
    }
    return c;
  }

  private addNoise(values: Float64Array, deviation: number): Float64Array {
    const table = (noiseTable ??= laplaceSamples());
    const start = (this.draws += 40_009);
    for (let i = 0; i < values.length; i++) values[i] += deviation * table[(start + i) & (NOISE_SAMPLES - 1)];
    return values;
  }
}
