// What goes into a circuit and what comes out, as slots. The client and the simulator share it.
import type { Target } from '../../he/evaluator.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import type { Params } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { CiphermaxError } from '../../support/errors.js';
import type { FloatTensor } from '../floats.js';
import { ciphertextsOf, logSlotsOf, pack, type Layout } from '../packing/layout.js';
import { showInterval, type Interval } from '../ranges.js';
import { nest, readInputs, showIndex } from './arrays.js';
import { decodeOutputs, type Wired } from './decode.js';
import { circuitOf } from './job.js';

export interface Ports extends Wired {
  readonly inputs: readonly { readonly name: string; readonly range: Interval }[];
  /** Values are rounded to multiples of `grid`. */
  readonly outputs: readonly { readonly name?: string; readonly layout: Layout; readonly grid: number }[];
}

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

/** Rounded, and in the form that the program's function returned. */
export function presentOutputs({ params, circuit, outputs }: Ports, values: readonly FloatTensor[]): unknown {
  const entries = outputs.map(({ name, grid }, i) => {
    const step = Math.max(grid, finestGrid(params, circuit.steps[circuit.outputs[i].step].scale));
    return [name, nest({ shape: values[i].shape, data: roundToGrid(values[i].data, step) })] as const;
  });
  return entries[0][0] === undefined ? entries[0][1] : Object.fromEntries(entries);
}

export const simulatorFor = (params: Params): Simulator => new Simulator(params, { overflow: 'wrap', everySlot: true });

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
