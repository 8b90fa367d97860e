// The functions that the auxiliary track approximates, and the errors that it adds.
import { bootstrapError } from '../../he/bootstrap/layout.js';
import { roundingNoise } from '../../he/params.js';
import { minimax, type RealFunction } from '../../he/polynomial/minimax.js';
import { SUM_AMPLITUDE, SUM_REACH } from '../softmax/plan.js';
import type { Problem, Rows } from './problem.js';

/** (sum / high)^(−1 / 2^probe) in the polynomial's variable, for sums in [high / ratio, high]. */
export function rootFunction(ratio: number, probe: number, bootstrapped: boolean): RealFunction {
  return (u) => {
    const position = bootstrapped ? (SUM_AMPLITUDE * Math.asin(u / SUM_AMPLITUDE)) / SUM_REACH : u / 2;
    return (1 / ratio + ((1 - 1 / ratio) * Math.max(0, 1 + position)) / 2) ** -(2 ** -probe);
  };
}

export function degreeAt(depth: number): number {
  return Math.max(1, 2 ** depth - 1);
}

/** A polynomial's error falls as e^(−rate · (degree + 1)) when f has a singularity at this multiple of the half width. */
const rateOf = (singularity: number): number => Math.acosh(singularity);

/** Past this rate even degree 1 leaves e^−48, which is below a double's precision. */
const MAX_RATE = 24;
/** Empirical: the estimate is 3% high, so that the exact fit seldom rejects what the estimate let through. */
const ESTIMATE_MARGIN = 1.03;
/** Degree 15, at which the Remez exchange is still quick. */
const SAMPLED_DEPTH = 4;
const SAMPLES_PER_E = 4;
const samples = new Map<number, number>();

/** What the Remez exchange adds to that law at one rate of a geometric grid, as a logarithm. */
function sampleOf(index: number, probe: number, bootstrapped: boolean, depth: number): number {
  const name = ((index * 32 + probe) * 8 + depth) * 2 + Number(bootstrapped);
  if (!samples.has(name)) {
    const rate = Math.exp(index / SAMPLES_PER_E);
    const { error } = minimax(rootFunction(Math.tanh(rate / 2) ** -2, probe, bootstrapped), degreeAt(depth));
    samples.set(name, Math.log(Math.atanh(Math.min(0.999, error + 2 ** -52))) + rate * (degreeAt(depth) + 1));
  }
  return samples.get(name)!;
}

/**
 * The relative error that the Remez exchange will reach, from samples at low degrees. A higher degree behaves as
 * degree 15 does on the interval that gives the same product of rate and degree.
 */
export function estimateRootError(ratio: number, probe: number, bootstrapped: boolean, depth: number): number {
  let singularity = (ratio + 1) / (ratio - 1);
  const sampled = Math.min(depth, SAMPLED_DEPTH);
  if (bootstrapped && depth > sampled) {
    singularity = (SUM_AMPLITUDE / 2) * Math.sin(Math.min(Math.PI / 2, (singularity * SUM_REACH) / SUM_AMPLITUDE));
  }
  const rate = Math.min(MAX_RATE, rateOf(singularity) * 2 ** (depth - sampled));
  const place = Math.log(rate) * SAMPLES_PER_E;
  const [below, above] = [0, 1].map((i) =>
    sampleOf(Math.floor(place) + i, probe, bootstrapped && depth === sampled, sampled),
  );
  const log = below + (above - below) * (place - Math.floor(place)) - rate * (degreeAt(sampled) + 1);
  return Math.tanh(ESTIMATE_MARGIN * Math.exp(Math.min(log, 2)));
}

/** Bounds on a root over its true value. */
export type Bounds = readonly [low: number, high: number];

/** Newton's iteration for x^(−1/t) never overshoots. */
export function rootBounds(error: number, probe: number, newtonSteps: number): Bounds {
  const t = 2 ** probe;
  const improve = (y: number): number => y * (1 + 1 / t) - y ** (t + 1) / t;
  let bounds: Bounds = [1 - error, 1 + error];
  for (let i = 0; i < newtonSteps; i++) bounds = [Math.min(...bounds.map(improve)), 1];
  return bounds;
}

/** The standard deviation that one rounding adds to a value at the default scale. */
export function unitNoise({ params }: Rows): number {
  return roundingNoise(params) / params.scale;
}

/**
 * How many standard deviations the worst of so many Laplacian errors stays within, in 19 runs of 20. One exceeds t of
 * them with probability e^(−√2·t), so t = (ln count + ln 20) / √2, and ln 20 is 3. Fewer than 256 count as 256.
 */
export function tailOf(count: number): number {
  return (Math.log(Math.max(count, 256)) + 3) * Math.SQRT1_2;
}

/** A bootstrap's worst error after its replicas are averaged, as a share of the amplitude. */
function averagedBootstrapError({ params, lanes }: Rows): number {
  const { worst, shared } = bootstrapError(params);
  return shared + worst * Math.sqrt(lanes / params.slots);
}

/** Errors of a sum, as shares of the top of its interval. */
export interface SumError {
  /** Of one replica: the interval must leave this much room. */
  readonly room: number;
  /** What is left in the averaged root. */
  readonly shared: number;
  readonly average: boolean;
}

/** A bootstrap's error is a share of its amplitude, 4, and the interval is 2 · SUM_REACH = 4.19 wide. With room to spare: */
const BOOTSTRAP_ERROR_MARGIN = 1.1;
/** Empirical: averaging a sum's replicas costs rotations, and is done once the noise is this share of the smallest sum. */
const AVERAGE_ABOVE = 0.05;

export function sumError(rows: Rows, ratio: number, probe: number, bootstrapped: boolean): SumError {
  // A sum of rounded values has the noise of them all. A sum of squares is rounded once, after it is taken.
  const rounding = tailOf(rows.lanes) * unitNoise(rows) * (probe === 0 ? 2 + Math.sqrt(rows.dim) : 2);
  if (!bootstrapped) return { room: rounding, shared: rounding, average: false };
  const share = (error: number): number => rounding + error * (1 - 1 / ratio) * BOOTSTRAP_ERROR_MARGIN;
  const shared = share(averagedBootstrapError(rows));
  const single = share(bootstrapError(rows.params).worst);
  const average = single * ratio > AVERAGE_ABOVE && shared < single / 2;
  return { room: average ? shared : single, shared, average };
}

/** In radians: the bootstrap serves values up to half of its amplitude. */
const MAX_ANGLE = 0.5;

/**
 * The bootstrap returns sin(x), not x. That error is the same for a whole row, so the next normalization removes it. At
 * an angle a the bounds lie a²/6 + 2·noise/a apart, which is least where a³ = 6·noise.
 */
export function factorBootstrap(rows: Rows, ratio: number): { angle: number; bounds: Bounds } {
  const noise = averagedBootstrapError(rows) * ratio;
  const angle = Math.min(MAX_ANGLE, Math.cbrt(6 * noise));
  return { angle, bounds: [Math.sin(angle) / angle - noise / angle, 1 + noise / angle] };
}

/** Chebyshev's bound is 2 · (halfWidth / 2)^(degree + 1) / (degree + 1)!, and this is its 2 with a tenth to spare. */
const CHEBYSHEV_FACTOR = 2.2;

/** The relative error of the best polynomial for exp on ±halfWidth. */
export function estimateExponentialError(halfWidth: number, degree: number): number {
  let error = CHEBYSHEV_FACTOR;
  for (let i = 1; i <= degree + 1; i++) error *= halfWidth / 2 / i;
  return error;
}

/**
 * A bootstrap of factor · base bends a value y by y²·angle²/6 of itself. After the squarings that is a change of
 * temperature by angle²/3, which moves a probability by less than a quarter as much. `worst` bounds its noise,
 * as a share of the largest value.
 */
export function productBootstrap({ params, peak }: Problem): { angle: number; worst: number } {
  const angle = Math.sqrt(2 * peak!.tolerance);
  return { angle, worst: bootstrapError(params).worst / angle };
}
