// A polynomial's step, with the check of its interval.
import type { Stack } from '../../he/evaluator.js';
import { affine, dropTo, reinterpret } from '../../he/operations.js';
import { evaluateWithGiant, polynomialDepth, polynomialValue } from '../../he/polynomial/chebyshev.js';
import { evaluateParts, joinParts, type Parts } from '../../he/polynomial/parts.js';
import { hasPadding, logSlotsOf, pack } from '../packing/layout.js';
import type { Workbench } from './checker.js';
import { type Checks, SQUARINGS_AFTER_GIANT } from './checks.js';
import { type Ciphertexts, entriesOf, type Of, type Outcome, snapped } from './outcome.js';
import { joined, steepSquarings } from './steep-checks.js';

/** An evaluator rounds each coefficient to a multiple of 1 / scale, and refuses a coarse rounding. */
const LEAST_POLYNOMIAL_SCALE = 2 ** 28;

/** Padding goes in at the middle of the interval, and comes out as zero. */
export function runPolynomial<C extends Stack>(
  { ev, observer, checker }: Workbench<C>,
  step: Of<'polynomial'>,
  input: Ciphertexts<C>,
): Outcome<C> {
  const logSlots = logSlotsOf(ev.params);
  const { interval, coefficients, layout } = step;
  const depth = polynomialDepth(coefficients.length - 1);
  const gain = 4 / (interval[1] - interval[0]);
  const middle = (gain * (interval[0] + interval[1])) / 2;
  const onPadding = (c: C, number: number, value: number): C => {
    if (!hasPadding(layout)) return c;
    const plaintext = ev.encode(() => pack(logSlots, layout, number, () => 0, value), c, 1);
    return ev.sum({ terms: [c, plaintext].map((term) => [term, 1] as const) }, c);
  };
  // Large results are computed as small ones at a higher scale, which are the same integers.
  const shrink = Math.max(1, LEAST_POLYNOMIAL_SCALE / step.scale);
  const shrunk = coefficients.map((coefficient) => coefficient / shrink);
  const squarings = step.steep ? steepSquarings(depth) : SQUARINGS_AFTER_GIANT;
  const target = { level: step.level, scale: step.scale * shrink };
  const finished = (small: C, number: number): C =>
    onPadding(snapped(reinterpret(small, shrink), step.scale), number, -polynomialValue(coefficients, 0));
  const atOnce = (u: C, number: number): { giant: C; result?: C; parts?: Parts<C> } => {
    const [small, giant] = evaluateWithGiant(ev, u, shrunk, target);
    return { giant, result: finished(small, number) };
  };
  const inParts = (u: C, number: number): ReturnType<typeof atOnce> => {
    const { splits, last } = evaluateParts(ev, u, shrunk, target);
    const restored = splits.map(({ remainder, giant }, i) => {
      return { giant, remainder: i === 0 ? finished(remainder, number) : reinterpret(remainder, shrink) };
    });
    const parts = { splits: restored, last: reinterpret(last, shrink) };
    const [{ giant }] = splits;
    if (step.parts === 'only') return { giant, parts };
    const { sum, pending } = joinParts(ev, parts, step.level);
    return { giant, parts, result: snapped(ev.rescaledSum(sum, pending), step.scale) };
  };
  const evaluate = (number: number, x: C): { result?: C; parts?: Parts<C>; checks: Checks<C> } => {
    const level = step.level + depth;
    const u = onPadding(affine(ev, dropTo(x, level), gain, -middle, level), number, middle);
    const { giant, ...value } = observer.stage('polynomials', () => (step.parts ? inParts : atOnce)(u, number));
    // The polynomial has made the check's first squarings already.
    return { ...value, checks: observer.stage('alarm', () => checker.interval(step, giant, squarings)) };
  };
  const all = entriesOf(input).map(([number, x]) => ({ number, ...ev.scope(() => evaluate(number, x)) }));
  return {
    ciphertexts: Object.fromEntries(all.flatMap(({ number, result }) => (result ? [[number, result]] : []))),
    parts: step.parts && Object.fromEntries(all.map(({ number, parts }) => [number, parts])),
    checks: joined(all.map(({ checks }) => checks)),
  };
}
