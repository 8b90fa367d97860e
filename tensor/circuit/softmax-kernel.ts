// A softmax's step, by either circuit, with the checks of its scores and of its rows' sums.
import { softmaxCircuit } from '../../attention/softmax/circuit.js';
import { OneTrack } from '../../attention/softmax/one-track.js';
import type { Stack } from '../../he/evaluator.js';
import { summingStages } from '../../he/linear/rotations.js';
import { affine, dropTo } from '../../he/operations.js';
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import type { Observer } from '../../jobs/program.js';
import { logSlotsOf, maskOf, periodOf } from '../packing/layout.js';
import { scoreLevel, scoreSquarings } from './alarms.js';
import type { Workbench } from './checker.js';
import { type Checks, sizeReach } from './checks.js';
import { type Ciphertexts, entriesOf, groupBy, type Of, type Outcome, snapped } from './outcome.js';
import { ERROR_LEVEL, errorCheck, joined, steepLevel } from './steep-checks.js';

/** A softmax is within 2^-bits, and its row's sum within this many times that. */
const ROW_SUM_SLACK = 4;

export function runSoftmax<C extends Stack>(
  { ev, observer, checker }: Workbench<C>,
  step: Of<'softmax'>,
  input: Ciphertexts<C>,
): Outcome<C> {
  const logSlots = logSlotsOf(ev.params);
  const { lanes, fewSizes, width, bits } = step;
  const plan = step.plan!;
  const period = periodOf(logSlots, step.layout.bits.flat());
  const inner: Observer = {
    round: () => undefined,
    stage: (name, body) => observer.stage(name === 'bootstraps' ? name : 'softmax', body),
  };
  const checked = (values: readonly C[], gain: number, squarings: number): Checks<C>[] => {
    const variable = (x: C): C => affine(ev, x, gain, 0, step.steep ? steepLevel(squarings) : squarings + 1);
    const check = (x: C): Checks<C> => ev.scope(() => checker.interval(step, variable(x), squarings));
    return observer.stage('alarm', () => values.map(check));
  };
  const normalized = (scores: C[]): { results: C[]; ofScores: Checks<C>[] } => {
    if ('moves' in plan) {
      const { probabilities, giants } = new OneTrack(ev, { lanes, period, fewSizes, width }, inner).run(plan, scores);
      // The exponential has made the check's first squarings already.
      const made = polynomialDepth(plan.exponential.length - 1) - 1;
      return { results: probabilities, ofScores: checked(giants, 1, scoreSquarings(step) - made) };
    }
    const layout = { rows: lanes, lanes, dim: (scores.length * period) / lanes, period, fewSizes };
    const ofScores = checked(scores, 4 / width, scoreSquarings(step));
    // The circuit frees its inputs, so it gets copies.
    const copies = scores.map((x) => ev.sum({ terms: [[x, 1]] }, dropTo(x, plan.inputLevel)));
    const results = softmaxCircuit(ev, { plan, layout, scores: copies, center: 0, steadyScale: true }, inner);
    return { results, ofScores };
  };
  const rowsOf = (scores: C[]): { probabilities: C[]; checks: Checks<C> } => {
    const { results, ofScores } = normalized(scores);
    const probabilities = results.map((p) => snapped(p, step.scale));
    const checkSums = (): C => {
      const [terms, at] = [
        probabilities.map((p) => [p, 1] as const),
        { level: step.steep ? ERROR_LEVEL : 1, scale: step.scale },
      ];
      const sums = ev.sumRotations(ev.sum({ terms }, at), summingStages(lanes, period), false);
      const error = ev.sum({ terms: [[sums, 1]], constant: -1 }, at);
      const bound = ROW_SUM_SLACK * Math.max(2 ** -bits, step.scoreNoise ?? 0);
      return step.steep ? errorCheck(ev, error, sizeReach(false) * bound) : checker.size(error, bound);
    };
    const sums = observer.stage('alarm', checkSums);
    return { probabilities, checks: joined([...ofScores, step.steep ? { interval: [sums] } : { size: [sums] }]) };
  };
  const kept = ~(maskOf(step.places) >> logSlots);
  const ciphertexts: Ciphertexts<C> = {};
  const checks: Checks<C>[] = [];
  for (const [, group] of groupBy(entriesOf(input), ([number]) => number & kept)) {
    const rows = ev.scope(() => rowsOf(group.map(([, x]) => dropTo(x, scoreLevel(plan, step.steep)))));
    group.forEach(([number], i) => (ciphertexts[number] = rows.probabilities[i]));
    checks.push(rows.checks);
  }
  return { ciphertexts, checks: joined(checks) };
}
