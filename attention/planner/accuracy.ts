// Predicts the worst error of a plan. Noise that differs inside a row is doubled by each squaring that follows, and
// hurts most where two scores tie above the rest, so the prediction follows a few such rows through the circuit.
//
// The paper bounds this error in its proof of the precision theorem. The model here is tighter and partly empirical, and
// test/attention/shapes.test.ts compares it with what ciphertexts deliver.
import { bootstrapError } from '../../he/bootstrap/layout.js';
import { nestedNoise } from '../../he/polynomial/nested.js';
import type { Fit } from './fit.js';
import { depthOf, squaringsOf, type PlanOutline, type Problem } from './problem.js';
import { tailOf, unitNoise } from './roots.js';

/** A prediction is a promise, so it counts on so many times the rows, and holds in 99 runs of 100. */
const SAFETY = 5;

/** The noise that a precise refresh leaves: that of its last polynomial. */
const REFRESH_ROUNDINGS = 5;

/** The exponential's noise in roundings: anywhere in the range, and what is doubled by each giant step at its ends. */
const EXPONENTIAL_ROUNDINGS = { anywhere: 2.4, atEnds: 0.6 };

/** Gaps to try, in units of ln(dim): at 1, all the other places together weigh as much as one of the tied scores. */
const GAP_SHARES = [0, 0.5, 1, 1.5, 2, 4];
/** e^−40 is below a double's precision, so at this gap the tied scores stand alone. */
const ISOLATING_GAP = 40;

/** Empirical: a row with one peak has all of the sum's error, with this margin, and only this share of a tie's noise. */
const PEAK = { residualMargin: 1.05, noiseShare: 1 / 8 };

/**
 * In roundings, at this part of the way down the range, as fitted to the simulator. Each giant step multiplies the noise
 * before it by a basis polynomial, and at the ends those all reach 2 together.
 */
function exponentialNoise(degree: number, depth: number): number {
  const steps = [...degree.toString(2)].filter((bit) => bit === '1').length;
  const angle = Math.acos(Math.abs(1 - 2 * depth)) * 2 ** Math.floor(Math.log2(degree));
  return Math.hypot(
    EXPONENTIAL_ROUNDINGS.anywhere,
    EXPONENTIAL_ROUNDINGS.atEnds * 2 ** steps * Math.cos(Math.min(angle, Math.PI / 2)),
  );
}

/** A row of `length` places, whose two highest scores lie `depth` below the top of the range and `gap` above the rest. */
interface Tie {
  readonly length: number;
  readonly depth: number;
  readonly gap: number;
}

function noiseOfTie(problem: Problem, outline: PlanOutline, fit: Fit, { length, depth, gap }: Tie): number {
  const { params, lanes, masked } = problem;
  const unit = unitNoise(problem);
  const others = Math.max(0, length - 2);
  const p = 1 / (2 + others * Math.exp(-gap));
  let growth = 2 ** squaringsOf(outline);
  let peak = fit.gain * Math.exp(-depth / growth);
  let variance = 0;
  /** `relative` is the noise over the peak's value; `exposure` is how much of it the other places pass on. */
  const disturb = (relative: number, exposure: number): void => {
    variance += (p * growth * relative) ** 2 * ((1 - p) ** 2 + p ** 2 * (1 + others * exposure ** 2));
  };
  const round = (noise: number): void => disturb(noise / peak, Math.exp((-gap * (growth - 1)) / growth));

  const { nested } = fit.plan;
  const way = depth / problem.width;
  const roundings = nested
    ? nestedNoise(nested, 2 - 4 * way) / nested.excess
    : exponentialNoise(outline.exponentialDegree, way);
  // The mask lifts a short row before its own rounding.
  const weight = (problem.dim / length) ** (2 ** -outline.rounds[0].probe);
  round(unit * Math.hypot(roundings, Number(masked) / weight));
  peak *= weight;
  let factor = 1;
  let factorNoise = 0;
  fit.plan.rounds.forEach(({ carry, probe, refreshProduct, refreshBase }, index) => {
    if (carry !== undefined) {
      disturb(factorNoise / factor, Math.exp(-gap));
      peak *= factor;
      round(unit);
      if (refreshProduct) round(refreshProduct.amplitude * bootstrapError(params).typical);
      for (let i = 0; i < carry; i++) {
        peak *= peak;
        growth /= 2;
        round(unit);
      }
    }
    if (refreshBase) round(unit * REFRESH_ROUNDINGS);
    const t = 2 ** probe;
    const [low, high] = fit.normalized[index];
    factor = (Math.sqrt(low * high) / (2 + others * Math.exp((-gap * t) / growth))) ** (1 / t) / peak;
    factorNoise = outline.rounds[index].depth === 0 ? unit * Math.sqrt(params.slots / lanes / 2) : unit;
  });
  return tailOf((SAFETY * lanes) / p) * Math.sqrt(variance + ((p * factorNoise) / factor) ** 2 + unit ** 2);
}

/** How far the last round may leave a row's sum from 1. */
export function residualOf({ normalized }: Fit): number {
  return normalized.at(-1)![1] - 1;
}

export function predictBits(problem: Problem, outline: PlanOutline, fit: Fit): number {
  const { width, dim, shortest } = problem;
  const gaps = [...GAP_SHARES.map((share) => share * Math.log(dim)), ISOLATING_GAP].map((gap) => Math.min(gap, width));
  const ties = gaps.flatMap((gap) =>
    [0, Math.min(depthOf(problem), width - gap)].map((depth) => ({ length: dim, depth, gap })),
  );
  // A short row ties with no gap: at the bottom its base is the smallest, and at the top its factor.
  for (const depth of dim > 2 ? [0, depthOf(problem)] : []) ties.push({ length: Math.max(2, shortest), depth, gap: 0 });
  const noise = Math.max(...ties.map((tie) => noiseOfTie(problem, outline, fit, tie)));
  const residual = residualOf(fit);
  const exponential = (fit.exponentialError * 2 ** squaringsOf(outline)) / 2;
  const onPeak = PEAK.residualMargin * residual + noise * PEAK.noiseShare;
  // Two tied values are 1/2 each, so each has half of the sum's error.
  return -Math.log2(Math.max(onPeak, residual / 2 + Math.hypot(exponential, noise)));
}
