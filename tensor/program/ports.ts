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
import { sizeOf, type Shape } from '../shape.js';
import { nest, readInputs, showIndex } from './arrays.js';
import { decodeOutputs, type Wired } from './decode.js';
import { circuitOf } from './job.js';
import { intoFrame, outOfFrame, type Frame } from './scaling/frame.js';

export interface InputPort {
  readonly name: string;
  readonly range: Interval;
  /** Of an input that is scaled by column. In its frame, no value may be larger than `limit`. */
  readonly frame?: Frame & { readonly limit: number };
}

export interface Framed extends Wired {
  readonly inputs: readonly InputPort[];
  readonly outputs: readonly { readonly layout: Layout; readonly frame?: Frame }[];
}

export interface Ports extends Framed {
  /** In its frame, each value is rounded to a multiple of `grid`. */
  readonly outputs: readonly (Framed['outputs'][number] & { readonly name?: string; readonly grid: number })[];
}

/** The finest grid that he/grid.ts allows at a scale, whatever accuracy is asked. */
export const finestGrid = (params: Params, scale: number): number => gridStep(params, scale, Infinity);

/** What each element may hold: the input's range, or the part of it that its column's unit leaves. */
export function acceptedIntervals({ range, frame }: InputPort, shape: Shape): Record<'lows' | 'highs', Float64Array> {
  const ends = (sign: 1 | -1): Float64Array => {
    const data = new Float64Array(sizeOf(shape)).fill(sign * (frame?.limit ?? Infinity));
    return outOfFrame(frame, { shape, data }).data.map((end) => Math.min(range[1], Math.max(range[0], end)));
  };
  return { lows: ends(-1), highs: ends(1) };
}

export function checkInputs({ circuit, inputs }: Ports, given: unknown): FloatTensor[] {
  const values = readInputs(
    'the inputs',
    given,
    inputs.map(({ name }, i) => ({ name, shape: circuit.steps[i].layout.shape })),
  );
  values.forEach(({ shape, data }, i) => {
    const { lows, highs } = acceptedIntervals(inputs[i], shape);
    const at = data.findIndex((value, element) => value < lows[element] || value > highs[element]);
    if (at < 0) return;
    const place = `${inputs[i].name}${showIndex(shape, at)}`;
    const cause = `The input ${place} is outside its range, ${showInterval([lows[at], highs[at]])}`;
    // One declared range would not suit columns that each have a unit.
    const otherwise = inputs[i].frame ? '' : ', or declare its range in `ranges`';
    throw new CiphermaxError('OUT_OF_RANGE', `${cause}. Compile with public samples that cover it${otherwise}.`);
  });
  return values;
}

export function encodeInputs<C>(
  { params, circuit, inputs }: Framed,
  values: readonly FloatTensor[],
  encode: (slots: Float64Array, target: Target) => C,
): C[] {
  const logSlots = logSlotsOf(params);
  return values.flatMap((value, i) => {
    const { data } = intoFrame(inputs[i].frame, value);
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
  const entries = outputs.map(({ name, grid, frame }, i) => {
    const step = Math.max(grid, finestGrid(params, circuit.steps[circuit.outputs[i].step].scale));
    const rounded = { shape: values[i].shape, data: roundToGrid(values[i].data, step) };
    return [name, nest(outOfFrame(frame, rounded))] as const;
  });
  return entries[0][0] === undefined ? entries[0][1] : Object.fromEntries(entries);
}

export const simulatorFor = (params: Params): Simulator => new Simulator(params, { overflow: 'wrap', everySlot: true });

/** The outputs in their frames, unrounded. */
export function simulate(
  wired: Framed,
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
