// What a program is compiled from, and how that runs under a scaling.
import type { Params } from '../../he/params.js';
import type { FloatPrimitives, FloatTensor } from '../floats.js';
import type { Primitives, Shaped } from '../primitives.js';
import { frameOf, intoFrame, type Frame } from './scaling/frame.js';
import { ScaledPrimitives, type Scaled } from './scaling/scaled.js';
import { unitsOfInput, type Scaling } from './scaling/scaling.js';
import { ONE } from './scaling/sizes.js';
import { replay, type Declared, type Trace } from './trace.js';

/** One value for each input. */
export type FloatInputs = readonly FloatTensor[];

export interface Source {
  readonly params: Params;
  readonly trace: Trace;
  readonly samples: readonly FloatInputs[];
  readonly declared: Declared;
}

/** Apart from the keys of operations, whatever the input is called. */
export const inputKey = (name: string): string => `the input ${name.replaceAll('#', '')}#${name}`;
export const outputKey = (index: number): string => `the output#${index}`;

export function inputFrames({ trace }: Source, scaling: Scaling): (Frame | undefined)[] {
  const keys = trace.inputs.map(({ name }) => inputKey(name));
  return keys.map((key) => frameOf(unitsOfInput(scaling, key), scaling.shifts.get(key)?.by));
}

/** The outputs, from inputs that are in their frames. `onDeclared` is as in `replay`, and sees values without units. */
export function replayScaled<V extends Shaped>(
  { trace, declared }: Source,
  scaling: Scaling,
  primitives: Primitives<V>,
  inputs: readonly V[],
  onDeclared: (name: string, value: V) => V = (_, value) => value,
): Scaled<V>[] {
  const scaled = new ScaledPrimitives(primitives, scaling);
  const given = trace.inputs.map(({ name }, i) => scaled.input(inputKey(name), inputs[i]));
  const outputs = replay(trace, scaled, given, declared, (name, x) => {
    return { shape: x.shape, value: onDeclared(name, scaled.plain(name, x)), units: ONE, sizes: x.sizes };
  });
  return outputs.map((output, i) => scaled.unshifted(outputKey(i), output));
}

/** The outputs in their units. `floats` observes the inputs and outputs too. */
export function replayFloats(
  source: Source,
  scaling: Scaling,
  floats: FloatPrimitives,
  inputs: FloatInputs,
  onDeclared?: (name: string, value: FloatTensor) => FloatTensor,
): FloatTensor[] {
  const framed = inputFrames(source, scaling).map((frame, i) =>
    floats.observe(inputKey(source.trace.inputs[i].name), intoFrame(frame, inputs[i])),
  );
  const outputs = replayScaled(source, scaling, floats, framed, onDeclared);
  return outputs.map(({ value }, i) => floats.observe(outputKey(i), value));
}
