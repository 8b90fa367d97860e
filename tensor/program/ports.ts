// What goes into a circuit and what comes out, as slots. The client and the simulator share it.
import type { Target } from '../../he/evaluator.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import { looksUniform, badResult } from '../../he/keys/decrypt.js';
import type { Params } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import { rings } from '../circuit/alarm.js';
import { alarmsOf } from '../circuit/run.js';
import type { TensorCircuit } from '../circuit/step.js';
import type { FloatTensor } from '../floats.js';
import { ciphertextsOf, logSlotsOf, pack, unpack, type Layout } from '../packing/layout.js';
import { showInterval, type Interval } from '../ranges.js';
import { nest, readInputs, showIndex } from './arrays.js';
import { circuitOf } from './job.js';

/** A circuit, with the caller's view of each output. */
export interface Wired {
  readonly params: Params;
  readonly circuit: TensorCircuit;
  readonly outputs: readonly { readonly layout: Layout }[];
}

export interface Ports extends Wired {
  readonly inputs: readonly { readonly name: string; readonly range: Interval }[];
  /** Values are rounded to multiples of `grid`. */
  readonly outputs: readonly { readonly name?: string; readonly layout: Layout; readonly grid: number }[];
}

/** A result's ciphertext, which is decrypted only when it is needed. */
export interface Sealed extends Target {
  slots(): Float64Array;
}

/**
 * An output beyond its range is still right, until it wraps around the two primes of level 1, at 2^57 times its bound.
 * What wrapped is below this share of that only once in 2^41 times.
 */
export const OUTPUT_LEVEL = 1;
const MAX_EXCESS = 2 ** 16;

/** The finest grid that he/grid.ts allows at a scale, whatever accuracy is asked. */
export const finestGrid = (params: Params, scale: number): number => gridStep(params, scale, Infinity);

export function checkInputs({ circuit, inputs }: Ports, given: unknown): FloatTensor[] {
  const values = readInputs(
    'the inputs',
    given,
    inputs.map(({ name }, i) => ({ name, shape: circuit.steps[i].layout.shape })),
  );
  inputs.forEach(({ name, range }, i) => {
    const element = values[i].data.findIndex((value) => value < range[0] || value > range[1]);
    if (element < 0) return;
    const cause = `The input ${name}${showIndex(values[i].shape, element)} is outside its range, ${showInterval(range)}`;
    throw new CiphermaxError(
      'OUT_OF_RANGE',
      `${cause}. Compile with samples like it, or declare its range in \`ranges\`.`,
    );
  });
  return values;
}

export function encodeInputs<C>(
  { params, circuit }: Wired,
  values: readonly FloatTensor[],
  encode: (slots: Float64Array, target: Target) => C,
): C[] {
  const logSlots = logSlotsOf(params);
  return values.flatMap(({ data }, i) => {
    const { layout, level, scale } = circuit.steps[i];
    return ciphertextsOf(logSlots, layout).map((number) =>
      encode(
        pack(logSlots, layout, number, (at) => data[at]),
        { level, scale },
      ),
    );
  });
}

function outOfRange({ steps }: TensorCircuit, label: string): CiphermaxError {
  const fit = steps.find((step) => step.label === label && step.kind === 'polynomial');
  const source = fit && steps[fit.inputs[0]].label;
  const takes =
    fit?.kind === 'polynomial' && source !== label
      ? ` It takes values of ${source} in ${showInterval(fit.interval)}.`
      : '';
  const remedy = 'Compile with samples more like these inputs, or declare a wider range in `ranges`.';
  return new CiphermaxError(
    'OUT_OF_RANGE',
    `A value left its range in ${label}, so there is no result.${takes} ${remedy}`,
  );
}

/** Unrounded. Whatever follows a value out of range is wrong too, so the first alarm that rings is the cause. */
export function decodeOutputs({ params, circuit, outputs }: Wired, results: readonly Sealed[]): FloatTensor[] {
  const logSlots = logSlotsOf(params);
  const labels = alarmsOf(logSlots, circuit);
  const ringing = labels.find((_, i) => rings(results[results.length - labels.length + i].slots()));
  if (ringing !== undefined) throw outOfRange(circuit, ringing);
  let next = 0;
  return outputs.map(({ layout }, i) => {
    const { label, bound } = circuit.steps[circuit.outputs[i].step];
    const slots = ciphertextsOf(logSlots, layout).map(() => {
      const result = results[next++];
      const values = result.slots();
      if (values.every((value) => Math.abs(value) <= MAX_EXCESS * bound)) return values;
      if (values.some(Number.isNaN) || !looksUniform(params, result, values)) throw outOfRange(circuit, label);
      const remedy = 'Check that the inputs are like the samples, and the worker with `ciphermax doctor`.';
      throw badResult(`The result of ${label} holds nothing but noise.`, remedy);
    });
    return { shape: layout.shape, data: unpack(logSlots, layout, slots) };
  });
}

/** Rounded, and in the form that the program's function returned. */
export function presentOutputs({ params, circuit, outputs }: Ports, values: readonly FloatTensor[]): unknown {
  const entries = outputs.map(({ name, grid }, i) => {
    const step = Math.max(grid, finestGrid(params, circuit.steps[circuit.outputs[i].step].scale));
    return [name, nest({ shape: values[i].shape, data: roundToGrid(values[i].data, step) })] as const;
  });
  return entries[0][0] === undefined ? entries[0][1] : Object.fromEntries(entries);
}

export const simulatorFor = (params: Params): Simulator => new Simulator(params, { overflow: 'ruin', everySlot: true });

export function simulate(
  wired: Wired,
  values: readonly FloatTensor[],
  simulator = simulatorFor(wired.params),
): FloatTensor[] {
  const inputs = encodeInputs(wired, values, (slots, target) => simulator.encrypt(slots, target));
  const results = circuitOf(wired.params, wired.circuit).run(
    simulator,
    { stackSize: 1, load: (i) => inputs[i] },
    UNOBSERVED,
  );
  return decodeOutputs(
    wired,
    results.map((c) => ({ ...c, slots: () => simulator.decode(c)[0] })),
  );
}
