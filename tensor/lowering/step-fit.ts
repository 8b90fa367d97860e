// The unit step as polynomials of polynomials, for relu(x) = x · step(x). One polynomial would need a degree of 2^bits.
//
//   steepening   odd, within ±1, and at least FLOOR beyond a short rise: each makes the rise some 20 to 40 times steeper
//   the last     takes [FLOOR, 1] to 1, and so [−1, −FLOOR] to 0
//
// Only the rise errs, and there x is small.
import { polynomialValue } from '../../he/polynomial/chebyshev.js';
import { interpolate, minimax, type RealFunction } from '../../he/polynomial/minimax.js';
import { reachOf } from '../circuit/checks.js';
import { span } from '../packing/layout.js';
import { intervalOf } from '../ranges.js';

/** On [−2, 2], in the basis of chebyshev.ts. */
type Polynomial = readonly number[];

/** A rise that ends at RISE / degree leaves the rest between 0.27 and 1. */
const RISE = 0.4;
/** With room for a bootstrap's bend. */
const FLOOR = 0.25;
/** Noise must not take a value beyond the next polynomial's interval. */
const CEILING = 1 - 2 ** -8;
const STEEPENING_DEPTH = { least: 3, most: 6, inAll: 30 };
const LAST_DEPTHS = [4, 5, 6, 7];
const POINTS = 2048;

/** Of (0, 2]: evenly spaced, and by equal ratios down to 2^-31. */
const GRID = span(1, POINTS).flatMap((i) => [(2 * i) / POINTS, 2 ** (1 - (32 * i) / POINTS)]);

const degreeAt = (depth: number): number => 2 ** depth - 1;

/** The odd polynomial nearest to 1 on [2 · from, 2]. It is x · q(x²), where q is nearest to the inverse root in ratio. */
function nearestSign(depth: number, from: number): RealFunction {
  const least = from ** 2;
  const { coefficients } = minimax((u) => 1 / Math.sqrt(least + ((u + 2) / 4) * (1 - least)), degreeAt(depth - 1));
  return (u) => (u / 2) * polynomialValue(coefficients, (u ** 2 - 4 * least) / (1 - least) - 2);
}

const known = new Map<string, Polynomial>();

function remembered(name: string, depth: number, make: () => RealFunction): Polynomial {
  const key = `${name} ${depth}`;
  if (!known.has(key)) known.set(key, interpolate(make(), degreeAt(depth)));
  return known.get(key)!;
}

const steepening = (depth: number): Polynomial =>
  remembered('steepening', depth, () => {
    const sign = nearestSign(depth, RISE / degreeAt(depth));
    const [, top] = intervalOf(GRID.map(sign));
    return (u) => (2 * CEILING * sign(u)) / top;
  });

const last = (depth: number): Polynomial =>
  remembered('last', depth, () => {
    const sign = nearestSign(depth, FLOOR);
    return (u) => (1 + sign(u)) / 2;
  });

/** The depths of the fewest steepening polynomials that have so many levels together. */
function dealt(levels: number): number[] {
  const count = Math.ceil(levels / STEEPENING_DEPTH.most);
  return span(0, count).map((i) => Math.floor((levels + i) / count));
}

function chainOf(levels: number, lastDepth: number): Polynomial[] {
  const depths = [...dealt(levels), lastDepth];
  const [first, ...others] = [...dealt(levels).map(steepening), last(lastDepth)];
  // The first holds on all that its alarm lets pass, and the others see only what it gives.
  const reach = reachOf(depths[0]);
  return [interpolate((u) => polynomialValue(first, u / reach), first.length - 1), ...others];
}

const errors = new Map<string, number>();

/** Of u · step(u), which is the same on either side of zero. */
function errorOf(levels: number, lastDepth: number): number {
  const key = `${levels} ${lastDepth}`;
  if (!errors.has(key)) {
    const chain = chainOf(levels, lastDepth);
    const step = (u: number): number => chain.reduce((value, polynomial) => polynomialValue(polynomial, value), u);
    errors.set(key, intervalOf(GRID.map((u) => Math.abs(u * (1 - step(u)))))[1]);
  }
  return errors.get(key)!;
}

/** The chain of least depth for which u · step(u) is within a tolerance of relu(u) on [−2, 2], or else the finest. */
export function fitStep(tolerance: number): { chain: Polynomial[]; error: number } {
  const { least, inAll } = STEEPENING_DEPTH;
  const candidates = [0, ...span(least, inAll - least + 1)]
    .flatMap((levels) => LAST_DEPTHS.map((lastDepth) => [levels, lastDepth] as const))
    .sort((a, b) => a[0] + a[1] - b[0] - b[1]);
  const found = candidates.find((depths) => errorOf(...depths) <= tolerance) ?? candidates.at(-1)!;
  return { chain: chainOf(...found), error: errorOf(...found) };
}
