// Holds a circuit to every sample. Simulating them all would take long, so each runs on floats, with the circuit's own
// polynomials and with noise of about its size. The simulator then gets those that fare worst.
import { setImmediate as breathe } from 'node:timers/promises';
import { roundingNoise } from '../../he/params.js';
import { polynomialValue } from '../../he/polynomial/chebyshev.js';
import { nominalScale } from '../circuit/step.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { labelOf, type SmoothFunction } from '../primitives.js';
import { boundOf } from '../ranges.js';
import { jumps } from '../refusals.js';
import { uniformNumbers } from './draws.js';
import type { PolynomialStep, Lowered } from './lower.js';
import { outOfFrame } from './scaling/frame.js';
import { largestOf, mapped, zip } from './scaling/sizes.js';
import { replayFloats, type FloatInputs, type Source } from './source.js';

/** A fit keeps its tolerance on a grid, and a function without a jump stays this near between the points. */
const BETWEEN_POINTS = 4;
/** Codes such as -1 or 999 for a missing value are whole numbers, so those are tried even if no sample has them. */
const MAX_WHOLE_NUMBERS = 2 ** 14;
/** Of a value's bound. See circuit/bootstrap.ts. */
const BOOTSTRAP_NOISE = 2 ** -19;
const SIGNS = 4093;
/** Errors of random signs cancel in few of so many runs. */
const LEAST_CORNER_RUNS = 16;

const valueOf = ({ interval: [low, high], coefficients }: PolynomialStep, x: number): number =>
  polynomialValue(coefficients, (4 * (x - low)) / (high - low) - 2);

function wholeNumbersOf({ interval: [low, high] }: PolynomialStep): number[] {
  const length = Math.floor(high) - Math.ceil(low) + 1;
  return length > MAX_WHOLE_NUMBERS ? [] : Array.from({ length }, (_, i) => Math.ceil(low) + i);
}

/** Exact, and refuses a function that its polynomial misses on a value that it meets. */
class Checked extends FloatPrimitives {
  private readonly probed = new Set<string>();

  constructor(private readonly lowered: Lowered) {
    super();
  }

  override apply(key: string, x: FloatTensor, fn: SmoothFunction): FloatTensor {
    if (fn.relative) return super.apply(key, x, fn);
    const { fits, ranges: seen, settings } = this.lowered;
    const fit = fits.get(key)!;
    const allowed = BETWEEN_POINTS * 2 ** -settings.bits * (Math.max(...seen[key][0].map(Math.abs)) || 1);
    const f = (value: number): number => {
      const exact = fn.f(value);
      if (Math.abs(valueOf(fit, value) - exact) > allowed) throw jumps(key, value);
      return exact;
    };
    if (!this.probed.has(key)) wholeNumbersOf(fit).forEach(f);
    this.probed.add(key);
    return super.apply(key, x, { f });
  }
}

class Perturbed extends FloatPrimitives {
  private readonly signs = uniformNumbers(SIGNS, 0).map((uniform) => Math.sign(uniform - 0.5));
  private readonly bootstrapped: ReadonlySet<string>;
  private next = 0;

  constructor(private readonly lowered: Lowered) {
    super();
    const refreshed = lowered.circuit.steps.filter(({ refresh }) => refresh !== undefined);
    this.bootstrapped = new Set(refreshed.map(({ label }) => label));
  }

  override observe(key: string | undefined, x: FloatTensor): FloatTensor {
    if (key === undefined) return x;
    const bound = boundOf(this.lowered.ranges[key][0]);
    const rounding = roundingNoise(this.lowered.params) / nominalScale(bound);
    return this.noisy(x, this.bootstrapped.has(labelOf(key)) ? BOOTSTRAP_NOISE * bound : rounding);
  }

  override apply(key: string, x: FloatTensor): FloatTensor {
    const fit = this.lowered.fits.get(key)!;
    return super.apply(key, x, { f: (value) => valueOf(fit, value) });
  }

  override softmax(...call: Parameters<FloatPrimitives['softmax']>): FloatTensor {
    return this.noisy(super.softmax(...call), 2 ** -(this.lowered.settings.bits + 1));
  }

  private noisy(x: FloatTensor, noise: number): FloatTensor {
    return mapped(x, (value) => value + noise * this.signs[this.next++ % SIGNS]);
  }
}

/** Exact, but that each ReLU errs everywhere as it does beside its corner. Few samples come that close to it. */
class Cornered extends FloatPrimitives {
  private streams = 0;

  constructor(private readonly lowered: Lowered) {
    super();
  }

  override relu(key: string, x: FloatTensor): FloatTensor {
    const error = this.lowered.cornerErrors.get(key)!;
    const uniform = uniformNumbers(x.data.length, this.streams++);
    const data = super.relu(key, x).data.map((value, i) => value + error * Math.sign(uniform[i] - 0.5));
    return { shape: x.shape, data };
  }
}

/** Of each output, as a share of its size. */
function errorsBetween(
  { outputs }: Lowered,
  sizes: readonly FloatTensor[],
  rough: readonly FloatTensor[],
  exact: readonly FloatTensor[],
): number[] {
  return outputs.map(({ frame }, i) => {
    const differences = zip(rough[i], exact[i], (a, b) => a - b);
    return largestOf(zip(outOfFrame(frame, differences), sizes[i], (error, size) => error / size));
  });
}

/** For each output, what the corners of its ReLUs can add to its error on inputs like the samples. */
export async function cornerErrors(
  source: Source,
  lowered: Lowered,
  sizes: readonly FloatTensor[],
  signal?: AbortSignal,
): Promise<number[]> {
  const { samples } = source;
  const cornered = new Cornered(lowered);
  const runs = lowered.cornerErrors.size > 0 ? Math.max(samples.length, LEAST_CORNER_RUNS) : 0;
  let worst = sizes.map(() => 0);
  for (let run = 0; run < runs; run++) {
    await breathe();
    signal?.throwIfAborted();
    const [rough, exact] = [cornered, new FloatPrimitives()].map((floats) =>
      replayFloats(source, lowered.scaling, floats, samples[run % samples.length]),
    );
    // A function may be undefined below zero, and the simulator shows how it fares there.
    const errors = errorsBetween(lowered, sizes, rough, exact);
    worst = worst.map((held, i) => Math.max(held, errors[i] || 0));
  }
  return worst;
}

/** The samples, with those first on which the circuit will err most. */
export async function hardestFirst(
  source: Source,
  lowered: Lowered,
  sizes: readonly FloatTensor[],
  signal?: AbortSignal,
): Promise<FloatInputs[]> {
  const checked = new Checked(lowered);
  const perturbed = new Perturbed(lowered);
  const rated: { sample: FloatInputs; error: number }[] = [];
  for (const sample of source.samples) {
    await breathe();
    signal?.throwIfAborted();
    const exact = replayFloats(source, lowered.scaling, checked, sample);
    const errors = errorsBetween(lowered, sizes, replayFloats(source, lowered.scaling, perturbed, sample), exact);
    rated.push({ sample, error: errors.some(Number.isNaN) ? Number.MAX_VALUE : Math.max(...errors) });
  }
  return rated.sort((a, b) => b.error - a.error).map(({ sample }) => sample);
}
