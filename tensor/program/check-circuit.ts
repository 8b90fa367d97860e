// Checks a stored circuit's sizes and layouts before anything is allocated for them. A dry run then checks its levels.
import { MAX_CIPHERTEXTS } from '../../he/formats/ciphertexts.js';
import type { Params } from '../../he/params.js';
import type { Meter } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { alarmsOf } from '../circuit/alarms.js';
import type { PlacedStep, TensorCircuit } from '../circuit/step.js';
import {
  ascending,
  bitsFor,
  ciphertextsOf,
  logSlotsOf,
  maskOf,
  maxValuesOf,
  periodOf,
  type Layout,
} from '../packing/layout.js';
import { broadcasts, sameShape, sizeOf, withAxis } from '../shape.js';

/** The tables of where each element moves stay in memory during a run, at some 30 bytes an entry. */
const MAX_TABLE_ENTRIES = 2 ** 25;

/** An estimate for a step on the largest tensors. */
const STEP_CHECK_MS = 0.2;

const OPERANDS = {
  input: [0],
  move: [1],
  matmul: [1],
  add: [1, 2],
  scores: [3],
  mix: [2],
  queries: [2],
  product: [2],
  sum: [1],
  polynomial: [1],
  softmax: [1],
};

export function isLayout(params: Params, { shape, bits }: Layout): boolean {
  const used = bits.flat();
  return (
    bits.length === shape.length &&
    sizeOf(shape) <= maxValuesOf(params) &&
    new Set(used).size === used.length &&
    shape.every((size, axis) => bits[axis].length >= bitsFor(size))
  );
}

function sameCiphertexts(params: Params, a: Layout, b: Layout): boolean {
  const [left, right] = [a, b].map((layout) => ciphertextsOf(logSlotsOf(params), layout));
  return sameShape(left, right);
}

/** Whether two layouts are views of the same values. */
export function isViewOf(params: Params, a: Layout, b: Layout): boolean {
  return sameCiphertexts(params, a, b) && sizeOf(a.shape) === sizeOf(b.shape);
}

function layoutsOf(step: PlacedStep): Layout[] {
  if (step.kind === 'add') return step.constant ? [step.layout, step.constant.layout] : [step.layout];
  return [step.layout, ...('from' in step ? [step.from] : []), ...('joint' in step ? [step.joint] : [])];
}

function fitsOperands(params: Params, step: PlacedStep, operands: readonly Layout[]): boolean {
  const logSlots = logSlotsOf(params);
  const { shape, bits } = step.layout;
  const covers = (whole: Layout): boolean =>
    operands.every((operand) => {
      const held = new Set(ciphertextsOf(logSlots, operand));
      const mask = maskOf(operand.bits.flat()) >> logSlots;
      return ciphertextsOf(logSlots, whole).every((number) => held.has(number & mask));
    });
  switch (step.kind) {
    case 'input':
      return true;
    case 'move': {
      const { from, terms } = step;
      const [{ weight, shift }] = terms;
      const lined = shift ? withAxis(from.shape, shift.axis, 1) : from.shape;
      const reshapes = !shift && sizeOf(from.shape) === sizeOf(shape);
      const spreads = lined.length === shape.length && broadcasts(lined, shape);
      const fits = (reshapes || spreads) && broadcasts(weight?.shape ?? [], shape);
      // A move may take padding along.
      return fits && sameCiphertexts(params, from, operands[0]);
    }
    case 'matmul': {
      const { from, weights, contracted } = step;
      const rows = from.shape.length - contracted;
      const rowsOf = (layout: Layout): string =>
        JSON.stringify([layout.shape.slice(0, rows), layout.bits.slice(0, rows)]);
      const fits = rows >= 0 && sameShape(weights.shape, [...shape.slice(rows), ...from.shape.slice(rows)]);
      return fits && rowsOf(from) === rowsOf(step.layout) && isViewOf(params, from, operands[0]);
    }
    case 'add': {
      const { signs, constant } = step;
      const fits =
        signs.length === operands.length && (!constant || broadcasts(constant.values.shape, constant.layout.shape));
      return fits && covers(step.layout);
    }
    case 'product':
    case 'sum': {
      const kept = ~(maskOf(step.summed) >> logSlots);
      const results = ascending(new Set(ciphertextsOf(logSlots, step.joint).map((number) => number & kept)));
      return covers(step.joint) && sameShape(results, ciphertextsOf(logSlots, step.layout));
    }
    case 'polynomial':
      return isViewOf(params, step.layout, operands[0]);
    // Only a model's own circuits have these.
    case 'scores':
    case 'mix':
    case 'queries':
      return false;
    case 'softmax': {
      const fits = Number.isInteger(Math.log2(step.lanes)) && step.lanes <= periodOf(logSlots, bits.flat());
      return fits && isViewOf(params, step.layout, operands[0]);
    }
  }
}

function tableEntriesOf(params: Params, step: PlacedStep): number {
  if (step.kind === 'move') return sizeOf(step.layout.shape);
  if (step.kind !== 'matmul') return 0;
  const first = step.from.shape.length - step.contracted;
  const [inputs, outputs] = [step.from, step.layout].map(({ shape, bits }) => ({
    shape: shape.slice(first),
    bits: bits.slice(first),
  }));
  const count = (layout: Layout): number => ciphertextsOf(logSlotsOf(params), layout).length;
  const period = periodOf(logSlotsOf(params), [...inputs.bits, ...outputs.bits].flat());
  return count(inputs) * count(outputs) * period + count(step.from) * count(outputs);
}

const tooLarge = (excess: string): CiphermaxError =>
  new CiphermaxError('TOO_LARGE', `This program ${excess}. Split it into smaller ones.`);

/** What is wrong with the circuit, if anything. One that is sound and too large is refused as such. */
export function faultOf(params: Params, circuit: TensorCircuit, meter?: Meter): string | undefined {
  const { steps, outputs } = circuit;
  const countOf = (step: number): number => ciphertextsOf(logSlotsOf(params), steps[step].layout).length;
  let entries = 0;
  let inputs = 0;
  for (const [index, step] of steps.entries()) {
    meter?.(STEP_CHECK_MS);
    const name = `step ${index + 1}`;
    if (!layoutsOf(step).every((layout) => isLayout(params, layout))) return `${name} has an impossible layout`;
    if (Math.max(step.level, step.refresh ?? 0) > params.maxLevel) return `${name} is above the highest level`;
    const early = step.kind !== 'input' || index === 0 || steps[index - 1].kind === 'input';
    if (!early || !OPERANDS[step.kind].includes(step.inputs.length) || step.inputs.some((input) => input >= index)) {
      return `${name} is out of order, or reads the wrong steps`;
    }
    const operands = step.inputs.map((input) => steps[input].layout);
    if (!fitsOperands(params, step, operands)) return `${name} does not fit its operands`;
    entries += tableEntriesOf(params, step);
    if (step.kind === 'input') inputs += countOf(index);
  }
  if (outputs.some(({ step }) => step >= steps.length)) return 'an output is not among its steps';
  const results = outputs.reduce(
    (total, { step }) => total + countOf(step),
    alarmsOf(logSlotsOf(params), circuit).length,
  );
  if (entries > MAX_TABLE_ENTRIES) throw tooLarge('moves more than 2^25 values in all');
  if (inputs > MAX_CIPHERTEXTS) throw tooLarge(`takes more than ${MAX_CIPHERTEXTS} ciphertexts`);
  if (results > MAX_CIPHERTEXTS) throw tooLarge(`gives more than ${MAX_CIPHERTEXTS} ciphertexts, its alarms included`);
  return undefined;
}
