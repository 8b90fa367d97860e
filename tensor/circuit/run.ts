// Runs a placed circuit on any evaluator.
import { polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { splitsOf } from '../../he/polynomial/parts.js';
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import { dropTo } from '../../he/operations.js';
import type { Observer } from '../../jobs/program.js';
import { ciphertextsOf, logSlotsOf, maskOf } from '../packing/layout.js';
import { joinChecks, scoreLevel } from './alarms.js';
import type { Checks } from './checks.js';
import { diagonalDepths } from './diagonals.js';
import { Kernels } from './kernels.js';
import { productsBeside } from './linear.js';
import { rowDepths } from './row-diagonals.js';
import type { Ciphertexts, Outcome } from './outcome.js';
import { sumChecks } from './steep-checks.js';
import type { PlacedStep, TensorCircuit } from './step.js';

export interface CircuitResult<C> {
  /** Each output's ciphertexts, in the order of their numbers. */
  readonly outputs: C[][];
  /** In the order of `alarmsOf`. Steep checks give one of each kind at most. */
  readonly alarms: C[];
}

function inputLevelOf(logSlots: number, step: PlacedStep, input: number): number {
  if (step.kind === 'scores' || step.kind === 'mix') return step.level + diagonalDepths(logSlots, step)[input];
  if (step.kind === 'queries') return step.level + rowDepths(step)[input];
  if (step.kind === 'softmax') return scoreLevel(step.plan!, step.steep);
  if (step.kind === 'polynomial') return step.level + polynomialDepth(step.coefficients.length - 1);
  return step.level + (step.kind === 'add' || step.kind === 'sum' ? 0 : 1);
}

/** Of the polynomial whose parts a product reads. Each asks a level more of the other factor. */
function splitsJoined(steps: readonly PlacedStep[], { kind, label, inputs, joins }: PlacedStep): number {
  if (joins === undefined) return 0;
  const joined = steps[inputs[joins]];
  if (kind !== 'product' || joined.kind !== 'polynomial' || !joined.parts) {
    throw new RangeError(`There are no parts for ${label} to join.`);
  }
  return splitsOf(joined.coefficients.length - 1);
}

/** `load` gives the ciphertexts of an input, in the order of their numbers. `onStep` hears of each step before it runs. */
export function runCircuit<C extends Stack>(
  ev: CircuitEvaluator<C>,
  circuit: TensorCircuit,
  load: (input: number) => C[],
  observer: Observer,
  onStep?: (step: PlacedStep) => void,
): CircuitResult<C> {
  const { steps, outputs } = circuit;
  const logSlots = logSlotsOf(ev.params);
  const kernels = new Kernels(ev, observer);
  const lastRead = steps.map((_, index) => index);
  steps.forEach(({ inputs }, index) => inputs.forEach((input) => (lastRead[input] = index)));
  for (const { step } of outputs) lastRead[step] = Infinity;
  /** For each step, its result and any bootstrapped copy. */
  const values: Outcome<C>['ciphertexts'][][] = [];
  const parts: Outcome<C>['parts'][] = [];
  const checks: Checks<C>[][] = [];
  /** The results of steps that ran beside an earlier one. */
  const early = new Map<PlacedStep, Ciphertexts<C>>();

  // The original has no bootstrap's error, so it serves wherever its level does. A residual stream thus gathers none.
  const read = (index: number, level: number): Ciphertexts<C> => {
    const { level: own, refresh = -1 } = steps[index];
    if (Math.max(own, refresh) < level || steps[index].parts === 'only') {
      throw new RangeError(`No copy of ${steps[index].label} has level ${level}.`);
    }
    return values[index][own >= level ? 0 : 1];
  };
  const compute = (step: PlacedStep, index: number): Outcome<C> => {
    if (step.kind === 'input') {
      const numbers = ciphertextsOf(logSlots, step.layout);
      const loaded = load(index);
      if (
        loaded.length !== numbers.length ||
        loaded.some(({ level, scale }) => level !== step.level || scale !== step.scale)
      ) {
        throw new RangeError(`Input ${index + 1} is not ${numbers.length} ciphertexts at level ${step.level}.`);
      }
      return { ciphertexts: Object.fromEntries(numbers.map((number, i) => [number, loaded[i]])), checks: {} };
    }
    const splits = splitsJoined(steps, step);
    const operands = step.inputs.map((input, i) => {
      const mask = maskOf(steps[input].layout.bits.flat()) >> logSlots;
      if (i === step.joins) return { ciphertexts: {}, parts: parts[input], mask };
      return { ciphertexts: read(input, inputLevelOf(logSlots, step, i) + splits), mask };
    });
    if (early.has(step)) return { ciphertexts: early.get(step)!, checks: {} };
    const beside = productsBeside(steps, index);
    const outcome = kernels.run(step, operands, beside);
    beside.forEach((later, i) => early.set(later, outcome.beside![i]));
    return outcome;
  };

  return ev.scope(() => {
    steps.forEach((step, index) => {
      onStep?.(step);
      const finished = step.inputs.filter((input) => lastRead[input] === index);
      const outcomes = [
        ev.scope(
          () => compute(step, index),
          finished.map((input) => [values[input], parts[input]]),
        ),
      ];
      if (step.refresh !== undefined) outcomes.push(ev.scope(() => kernels.refresh(step, outcomes[0].ciphertexts)));
      values[index] = outcomes.map(({ ciphertexts }) => ciphertexts);
      parts[index] = outcomes[0].parts;
      for (const input of finished) {
        values[input] = [];
        parts[input] = undefined;
      }
      checks[index] = outcomes.map((outcome) => outcome.checks);
    });
    const output = ({ step, level }: (typeof outputs)[number]): C[] =>
      ciphertextsOf(logSlots, steps[step].layout).map((number) => dropTo(read(step, level)[number]!, level));
    const alarms = steps[0].steep ? sumChecks(ev, checks.flat()) : joinChecks(ev, logSlots, circuit, checks);
    return { outputs: outputs.map(output), alarms };
  });
}
