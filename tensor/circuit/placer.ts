// Chooses each step's level, and the bootstraps, as a cheapest path.
//
// It goes from the outputs backward. A state is the level that later steps ask of each value not yet placed. A step is
// computed at exactly that level, since lower is cheaper, or else at the bottom and then bootstrapped. Of two states,
// one that costs more and asks at least as much of every value can never win, and is dropped.
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { costsOf, type Costs, type Joinable, type Option } from './costs.js';
import type { PlacedStep, Placement, Placements, Step, TensorCircuit } from './step.js';

interface State {
  readonly asked: ReadonlyMap<number, number>;
  readonly cost: number;
  readonly path?: { readonly step: number; readonly placement: Placement; readonly rest: State['path'] };
}

/** A transformer's layer has fewer states than this, so its path is exact. */
const MAX_STATES = 400;
/** To rank states beyond that: a bootstrap costs about 1200 and gives about 12 levels. */
const LEVEL_PRICE = 100;
/** More readers of a polynomial's parts would cost more than the level is worth, and each doubles the states. */
const MAX_JOINING = 2;

/** What is asked of a polynomial's parts stands under a number that no step has. */
const partsOf = (index: number): number => -1 - index;

function advance(params: Params, state: State, index: number, { inputs }: Step, costs: Costs): State[] {
  const whole = state.asked.get(index);
  const ofParts = state.asked.get(partsOf(index));
  const { refresh } = costs;
  const follow = ({ level, inputLevel, cost, ...form }: Option, to?: number): State[] => {
    if (inputLevel > params.maxLevel || level >= (to ?? Infinity)) return [];
    const asked = new Map(state.asked);
    asked.delete(index);
    asked.delete(partsOf(index));
    const ask = (value: number, least: number): unknown => asked.set(value, Math.max(asked.get(value) ?? 0, least));
    for (const [i, input] of inputs.entries()) {
      if (i === form.joins) ask(partsOf(input), level);
      else ask(input, inputLevel - (costs.spared[i] ?? 0));
    }
    const parts = whole === undefined ? 'only' : 'too';
    const placement: Placement = { level, refresh: to, ...form, ...(ofParts !== undefined && { parts }) };
    const total = state.cost + cost + (to === undefined ? 0 : refresh!.cost(to));
    return [{ asked, cost: total, path: { step: index, placement, rest: state.path } }];
  };
  const take = (level: number, to?: number): State[] =>
    costs.at(Math.max(level, ofParts ?? 0)).flatMap((option) => follow(option, to));
  const wanted = whole ?? 0;
  const refreshes = refresh && wanted > refresh.from && wanted <= refresh.highest;
  return [...take(wanted), ...(refreshes ? take(refresh.from, Math.max(wanted, refresh.lowest)) : [])];
}

function prune(states: State[]): State[] {
  const values = [...new Set(states.flatMap(({ asked }) => [...asked.keys()]))];
  const kept: { state: State; levels: number[]; total: number }[] = [];
  for (const state of states.sort((a, b) => a.cost - b.cost)) {
    const levels = values.map((value) => state.asked.get(value) ?? -1);
    if (kept.some((other) => other.levels.every((level, i) => level <= levels[i]))) continue;
    kept.push({ state, levels, total: levels.reduce((a, b) => a + b, 0) });
  }
  const score = ({ state, total }: (typeof kept)[number]): number => state.cost + LEVEL_PRICE * total;
  // Those that ask least are the surest to have a path at all.
  const modest = kept.toSorted((a, b) => a.total - b.total).slice(0, MAX_STATES / 4);
  return [...new Set([...modest, ...kept.sort((a, b) => score(a) - score(b))])]
    .slice(0, MAX_STATES)
    .map(({ state }) => state);
}

export function choosePlacements(
  params: Params,
  steps: readonly Step[],
  outputs: TensorCircuit['outputs'],
): Placements {
  const asked = new Map<number, number>();
  for (const [index, { kind }] of steps.entries()) if (kind === 'input') asked.set(index, 0);
  for (const { step, level } of outputs) asked.set(step, Math.max(level, asked.get(step) ?? 0));
  const readers = steps.map(() => 0);
  for (const input of steps.flatMap(({ inputs }) => inputs)) readers[input]++;
  const joinable = (input: number): Joinable[number] => {
    const step = steps[input];
    return step.kind === 'polynomial' && readers[input] <= MAX_JOINING ? step : undefined;
  };
  let states: State[] = [{ asked, cost: 0 }];
  for (let index = steps.length - 1; index >= 0; index--) {
    if (!states[0].asked.has(index) && !states[0].asked.has(partsOf(index))) continue;
    const costs = costsOf(params, steps[index], steps[index].inputs.map(joinable));
    states = prune(states.flatMap((state) => advance(params, state, index, steps[index], costs)));
    if (states.length > 0) continue;
    throw new CiphermaxError(
      'CANNOT_PLAN',
      `No circuit for ${steps[index].label} and what follows it fits between two bootstraps. ` +
        'Narrow the range of its values, or ask for fewer bits.',
    );
  }
  const placements: Placements = steps.map(() => null);
  for (let { path } = states[0]; path; path = path.rest) placements[path.step] = path.placement;
  return placements;
}

/** The placements may come from a job. A dry run then shows whether their levels fit together. */
export function applyPlacements(
  steps: readonly Step[],
  outputs: TensorCircuit['outputs'],
  placements: Placements,
): Omit<TensorCircuit, 'alarms'> {
  const placed: PlacedStep[] = [];
  const numbers = new Map<number, number>();
  const numberOf = (step: number): number => {
    if (!numbers.has(step)) throw new RangeError('A step that is needed has no level.');
    return numbers.get(step)!;
  };
  if (placements.length !== steps.length) throw new RangeError('The levels are for other steps.');
  steps.forEach((step, index) => {
    const placement = placements[index];
    if (!placement && step.kind !== 'input') return;
    if (!placement || (step.kind === 'softmax' && !placement.plan))
      throw new RangeError('A step lacks its level or plan.');
    placed.push({ ...step, ...placement, inputs: step.inputs.map(numberOf) });
    numbers.set(index, placed.length - 1);
  });
  return { steps: placed, outputs: outputs.map(({ step, level }) => ({ step: numberOf(step), level })) };
}
