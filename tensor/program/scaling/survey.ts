// Finds the size of each column of every value. The samples alone would not do: a place may be small in all of them by
// chance, or hold a probability that nobody wants to ten bits of itself. So made-up runs count too.
import type { Constant } from '../../constant.js';
import { FloatPrimitives, type FloatTensor } from '../../floats.js';
import type { SmoothFunction } from '../../primitives.js';
import type { Ranges } from '../../ranges.js';
import { uniformNumbers } from '../draws.js';
import { expanded, largestOf, mapped, floatsOf } from './sizes.js';

/** What is left of a difference below this share of a term is the rounding of floats. */
const CANCELLED = 2 ** -44;
/** A function's result counts against those on inputs of its sign that are up to so many octaves smaller. */
const OCTAVES_BELOW = 3;
/** A norm sizes whole rows, in which a few large columns are usual. Those within this factor count as alike. */
const NORM_GAP = 256;

/** Under which the input of a function is noted, with the axes that it has there. */
export const argumentKey = (key: string): string => `${key} argument`;

/** A constant that is added straight to an input. */
export interface InputShift {
  readonly key: string;
  readonly by: FloatTensor;
}

/** Calibrates, and notes what scaling needs. */
export class Survey extends FloatPrimitives {
  /** By key, the largest magnitude of each element. */
  readonly peaks = new Map<string, FloatTensor>();
  /** By the key of a function, its input in the first sample. */
  readonly firstArguments = new Map<string, FloatTensor>();
  /** By the key of the value that it is added to. */
  readonly shifts = new Map<string, InputShift>();
  /** A view keeps the key of its source, so only these have their key's axes. */
  private readonly observed = new WeakSet<FloatTensor>();

  constructor(readonly seen: Ranges) {
    super(seen);
  }

  note(key: string, { shape, data }: FloatTensor): void {
    if (!this.peaks.has(key)) this.peaks.set(key, { shape, data: new Float64Array(data.length) });
    const peaks = this.peaks.get(key)!.data;
    for (let i = 0; i < data.length; i++) peaks[i] = Math.max(peaks[i], Math.abs(data[i]));
  }

  override observe(key: string | undefined, x: FloatTensor): FloatTensor {
    const observed = super.observe(key, x);
    if (key !== undefined) this.note(key, x);
    this.observed.add(observed);
    return observed;
  }

  override add(key: string, a: FloatTensor, b: FloatTensor | Constant, sign: 1 | -1): FloatTensor {
    return this.observe(key, withoutResidue(PLAIN.add(key, a, b, sign), a));
  }

  override addConstant(key: string, x: FloatTensor, constant: Constant): FloatTensor {
    const sum = super.addConstant(key, x, constant);
    if (this.observed.has(x) && sum.data.length === x.data.length && !this.shifts.has(x.key!)) {
      this.shifts.set(x.key!, { key, by: floatsOf(constant) });
    }
    return sum;
  }

  override apply(key: string, x: FloatTensor, fn: SmoothFunction): FloatTensor {
    this.note(argumentKey(key), x);
    if (!this.firstArguments.has(key)) this.firstArguments.set(key, x);
    return super.apply(key, x, fn);
  }
}

/** One number for all the values of a sign and a binary exponent. */
const octaveOf = (value: number): number => 2 * Math.floor(Math.log2(Math.abs(value))) + Number(value < 0);

const PLAIN = new FloatPrimitives();

/** A constant column less its mean is zero, and no column of size 1e-17. */
function withoutResidue({ shape, data }: FloatTensor, term: FloatTensor): FloatTensor {
  const terms = expanded(term, shape).data;
  return { shape, data: data.map((sum, i) => (Math.abs(sum) < CANCELLED * Math.abs(terms[i]) ? 0 : sum)) };
}

/** Adds to a survey's peaks, and leaves its ranges as they are. Its results mean nothing but their sizes. */
export class MadeUpRun extends FloatPrimitives {
  private streams = 0;
  /** The keys of the norms' factors. */
  private readonly roots = new Set<string | undefined>();

  constructor(private readonly survey: Survey) {
    super();
  }

  /** Shuffled values cancel less than real ones, so they are brought back into the range. */
  override observe(key: string | undefined, x: FloatTensor): FloatTensor {
    if (key === undefined) return x;
    const [[low, high]] = this.survey.seen[key];
    const excess = largestOf(x) / Math.max(-low, high);
    const divisor = excess > 2 ? excess : 1;
    const held = mapped(x, (value) => Math.min(high, Math.max(low, value / divisor || 0)));
    this.survey.note(key, held);
    return { ...held, key };
  }

  override add(key: string, a: FloatTensor, b: FloatTensor | Constant, sign: 1 | -1): FloatTensor {
    return this.observe(key, withoutResidue(PLAIN.add(key, a, b, sign), a));
  }

  /** Where a function has flattened out toward zero, as a sigmoid does, the column is not thereby a small one. */
  override apply(key: string, x: FloatTensor, fn: SmoothFunction): FloatTensor {
    this.survey.note(argumentKey(key), x);
    if (fn.name?.startsWith('root')) this.roots.add(key);
    if (fn.relative) return super.apply(key, x, fn);
    const latest = new Map(Array.from(x.data, (value) => [octaveOf(value), value]));
    const data = uniformNumbers(x.data.length, this.streams++).map((uniform, i) => {
      const donor = latest.get(octaveOf(x.data[i] / 2 ** Math.floor(uniform * (OCTAVES_BELOW + 1))));
      latest.set(octaveOf(x.data[i]), x.data[i]);
      return donor ?? x.data[i];
    });
    return super.apply(key, { shape: x.shape, data }, fn);
  }

  /** Nor is that of a ReLU which the samples seldom reach. */
  override relu(key: string, x: FloatTensor): FloatTensor {
    return this.observe(key, mapped(x, Math.abs));
  }

  override multiply(key: string, a: FloatTensor, b: FloatTensor, summedAxis?: number): FloatTensor {
    const product = super.multiply(key, a, b, summedAxis);
    if (!this.roots.has(b.key)) return product;
    const largest = largestOf(product);
    const data = uniformNumbers(product.data.length, this.streams++).map((uniform, i) =>
      NORM_GAP * Math.abs(product.data[i]) < largest ? product.data[i] : (2 * uniform - 1) * largest,
    );
    return this.observe(key, { shape: product.shape, data });
  }

  /** Any place may be the likely one. */
  override softmax(key: string, { shape, data }: FloatTensor): FloatTensor {
    const [[, high]] = this.survey.seen[key];
    const shares = uniformNumbers(data.length, this.streams++);
    return this.observe(key, { shape, data: shares.map((share) => share * high) });
  }
}
