// Runs a trace on floats, to learn the range of every value.
import { setImmediate as breathe } from 'node:timers/promises';
import { expandSeed } from '../../he/random.js';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { FloatPrimitives, type FloatTensor } from '../floats.js';
import { intervalOf, record, showInterval, widened, type Interval, type Ranges } from '../ranges.js';
import { replay, type Declared, type Trace } from './trace.js';

export interface Calibration {
  readonly ranges: Ranges;
  /** What each input may hold. */
  readonly accepted: readonly Interval[];
  /** The largest magnitude of each output. */
  readonly sizes: readonly number[];
  /** Inputs drawn from their declared ranges. */
  readonly drawn: readonly (readonly FloatTensor[])[];
}

/** A draw is a uniform number to one of these powers, so that sums reach far toward both ends of their range. */
const SKEWS = [1, 1, 1, 1, 1 / 2, 2, 1 / 2, 2, 1 / 4, 4, 1 / 4, 4];

/** Apart from the keys of operations, whatever the input is called. */
export const inputKey = (name: string): string => `the input ${name.replaceAll('#', '')}#${name}`;

/** Uniform in (0, 1), and the same on every machine, so that a program compiles to the same bytes. */
export function uniformNumbers(count: number, stream: number): Float64Array {
  const bytes = expandSeed(new Uint8Array(32), stream, 0, 4 * count);
  return Float64Array.from({ length: count }, (_, i) => (bytes.readUInt32LE(4 * i) + 0.5) / 2 ** 32);
}

function draw(
  { shape, data: { length } }: FloatTensor,
  [low, high]: Interval,
  run: number,
  stream: number,
): FloatTensor {
  const data = uniformNumbers(length, stream).map((u) => low + (high - low) * u ** SKEWS[run]);
  if (run < 2) data[0] = run === 0 ? low : high;
  return { shape, data };
}

/** After the samples come runs in which each value with a declared range is drawn from it, for the sake of what follows. */
export async function calibrate(
  trace: Trace,
  samples: readonly (readonly FloatTensor[])[],
  declared: Declared,
  { onProgress, signal }: Listeners,
): Promise<Calibration> {
  const ranges: Ranges = {};
  const floats = new FloatPrimitives(ranges);
  const sizes = trace.outputs.map(() => 0);
  const drawn: FloatTensor[][] = [];
  const runs = samples.length + (declared.size > 0 ? SKEWS.length : 0);
  const include = (key: string, range: Interval): void => record(ranges, key, ranges[key].with(0, range));
  let streams = 0;
  for (let index = 0; index < runs; index++) {
    onProgress?.({ status: 'calibrating', fraction: index / runs });
    await breathe();
    signal?.throwIfAborted();
    const run = index - samples.length;
    const inputs = samples[index % samples.length].map((x, i) => floats.observe(inputKey(trace.inputs[i].name), x));
    const used = [...inputs];
    const onDeclared = (name: string, x: FloatTensor): FloatTensor => {
      const [range, seen] = [declared.get(name)!, intervalOf(x.data)];
      if (run < 0 && (seen[0] < range[0] || seen[1] > range[1])) {
        const cause = `In sample ${index + 1}, ${name} lies in ${showInterval(seen)}, outside its declared ${showInterval(range)}`;
        throw new CiphermaxError('OUT_OF_RANGE', `${cause}. Widen that range.`);
      }
      include(x.key!, range);
      if (run < 0) return x;
      const value = { ...draw(x, range, run, streams++), key: x.key };
      const input = trace.inputs.findIndex((candidate) => candidate.name === name);
      return input < 0 ? value : (used[input] = value);
    };
    replay(trace, floats, inputs, declared, onDeclared).forEach(({ data }, i) => {
      sizes[i] = Math.max(sizes[i], ...intervalOf(data).map(Math.abs));
    });
    if (used.some((x, i) => x !== inputs[i])) drawn.push(used);
  }
  onProgress?.({ status: 'calibrating', fraction: 1 });
  const accepted = trace.inputs.map(({ name }) => declared.get(name) ?? widened(ranges[inputKey(name)][0]));
  // An input that nothing reads is still encrypted, at a scale that must suit its range.
  for (const { name } of trace.inputs) if (declared.has(name)) include(inputKey(name), declared.get(name)!);
  return { ranges, accepted, sizes, drawn };
}
