// What goes into a circuit and what comes out, as slots. The client and the simulator share it.
import type { Target } from '../../he/evaluator.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import type { Params } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { FloatTensor } from '../floats.js';
import { ciphertextsOf, logSlotsOf, pack, type Layout } from '../packing/layout.js';
import { showInterval, type Interval } from '../ranges.js';
import { sizeOf, type Shape } from '../shape.js';
import { nest, readInputs, showIndex } from './arrays.js';
import { decodeOutputs, type Wired } from './decode.js';
import { checkFlags } from './flags.js';
import { circuitOf } from './job.js';
import { intoFrame, outOfFrame, type Frame } from './scaling/frame.js';

export interface InputPort {
  readonly name: string;
  readonly range: Interval;
  /** It holds only 0 and 1: see flags.ts. */
  readonly flags?: true;
  /** See rows.ts. */
  readonly fewerRows?: true;
  /** Of an input that is scaled by column. In its frame, no value may be larger than `limit`. */
  readonly frame?: Frame & { readonly limit: number };
}

export interface Framed extends Wired {
  readonly inputs: readonly InputPort[];
  readonly outputs: readonly { readonly layout: Layout; readonly frame?: Frame }[];
}

export interface Ports extends Framed {
  /** In its frame, each value is rounded to a multiple of `grid`. */
  readonly outputs: readonly (Framed['outputs'][number] & {
    readonly name?: string;
    readonly grid: number;
    readonly fewerRows?: true;
  })[];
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

/** Of the compiled shape. Missing rows repeat the given ones, which keeps them in the ranges that those are in. */
function checkInput(port: InputPort, shape: Shape, given: FloatTensor): FloatTensor {
  if (port.flags) checkFlags(port.name, given);
  const { lows, highs } = acceptedIntervals(port, shape);
  const at = given.data.findIndex((value, element) => value < lows[element] || value > highs[element]);
  if (at >= 0) {
    const cause = `The input ${port.name}${showIndex(shape, at)} is outside its range, ${showInterval([lows[at], highs[at]])}`;
    // One declared range would not suit columns that each have a unit.
    const otherwise = port.frame ? '' : ', or declare its range in `ranges`';
    throw new CiphermaxError('OUT_OF_RANGE', `${cause}. Compile with public samples that cover it${otherwise}.`);
  }
  const data = lows.map((low, i) => Math.min(highs[i], Math.max(low, given.data[i % given.data.length])));
  return { shape, data };
}

/** `rows` is set if there are fewer than the program was compiled for. */
export function checkInputs({ circuit, inputs }: Ports, given: unknown): { values: FloatTensor[]; rows?: number } {
  const ports = inputs.map((input, i) => ({ ...input, shape: circuit.steps[i].layout.shape }));
  const read = readInputs('the inputs', given, ports);
  const counted = ports.flatMap((port, i) => (port.fewerRows ? [{ ...port, rows: read[i].shape[0] }] : []));
  const first = counted.at(0);
  const other = counted.find(({ rows }) => rows !== first!.rows);
  if (other) throw badArgument(`the rows of ${other.name}`, `${first!.rows}, as those of ${first!.name}`, other.rows);
  const values = ports.map((port, i) => checkInput(port, port.shape, read[i]));
  return { values, rows: first && first.rows < first.shape[0] ? first.rows : undefined };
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
export function presentOutputs(
  { params, circuit, outputs }: Ports,
  values: readonly FloatTensor[],
  rows?: number,
): unknown {
  const entries = outputs.map(({ name, grid, frame, fewerRows }, i) => {
    const step = Math.max(grid, finestGrid(params, circuit.steps[circuit.outputs[i].step].scale));
    const rounded = { shape: values[i].shape, data: roundToGrid(values[i].data, step) };
    const whole = nest(outOfFrame(frame, rounded));
    return [name, fewerRows && Array.isArray(whole) ? whole.slice(0, rows) : whole] as const;
  });
  return entries[0][0] === undefined ? entries[0][1] : Object.fromEntries(entries);
}

export const simulatorFor = (params: Params): Simulator => new Simulator(params, { overflow: 'wrap' });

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

/** Each run draws new noise. */
export function simulationsOf(framed: Framed): (values: readonly FloatTensor[]) => FloatTensor[] {
  const simulator = simulatorFor(framed.params);
  return (values) => simulate(framed, values, simulator);
}
