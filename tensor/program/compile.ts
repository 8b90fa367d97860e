// From a function and samples to a program: trace, calibrate, lower, and simulate until it is accurate enough.
import { paramsNamed } from '../../he/params.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { checkOptionNames } from '../../support/options.js';
import type { Listeners } from '../../support/progress.js';
import { maxValuesOf } from '../packing/layout.js';
import type { Interval } from '../ranges.js';
import { checkAddedMasks } from './added-mask.js';
import { flatten, isRecord, readInputs } from './arrays.js';
import { calibrate, type Calibration } from './calibrate.js';
import { checkFlags, isFlagged } from './flags.js';
import { loadProgram, MAX_NAME_LENGTH, saveProgram, type Program } from './program.js';
import { refine } from './refine.js';
import { rowsOf } from './rows.js';
import { Simulations } from './simulations.js';
import type { Source } from './source.js';
import { toolkitFor } from './toolkit.js';
import { namesOf, Tracer, type Trace } from './trace.js';
import type { InputsLike, Outputs, ResultOf, TensorOperations, TensorsOf, Values } from './types.js';

export interface CompileOptions<S> extends Listeners {
  /** Public examples of the inputs. They fix the shapes, and calibrate the ranges. */
  readonly samples: readonly S[];
  /** In place of what the samples show: for an input, or for the result of an operation such as "matmul 2". */
  readonly ranges?: {
    readonly [Name in keyof NoInfer<S> | `${keyof TensorOperations} ${number}`]?: readonly [low: number, high: number];
  };
  /** The accuracy wanted on the worst value, in bits of its column's largest magnitude. It is 10 by default. */
  readonly bits?: number;
  readonly params?: string;
}

const DEFAULT_BITS = 10;

function readDeclared(trace: Trace, ranges: unknown = {}): Map<string, Interval> {
  if (!isRecord(ranges)) throw badArgument('ranges', 'an object such as { x: [-1, 1] }', ranges);
  const names = namesOf(trace);
  const given = Object.entries(ranges).filter(([, range]) => range !== undefined);
  for (const [name, range] of given) {
    if (!names.includes(name))
      throw badArgument('each name in ranges', `one of ${names.slice(0, 30).join(', ')}`, name);
    if (!Array.isArray(range) || range.length !== 2 || !range.every(Number.isFinite) || range[0] >= range[1]) {
      throw badArgument(`the range of ${name}`, 'two finite numbers, low then high', range);
    }
  }
  return new Map(given.map(([name, range]) => [name, [...(range as Interval)] as const]));
}

function readSource(fn: (t: TensorOperations, inputs: never) => unknown, options: CompileOptions<unknown>): Source {
  const params = paramsNamed(options.params);
  const [first] = Array.isArray(options.samples) ? options.samples : [];
  if (!isRecord(first) || Object.keys(first).length === 0) {
    throw badArgument('samples', 'a list of at least one object of inputs, such as [{ x: [1, 2] }]', typeof first);
  }
  const inputs = Object.entries(first).map(([name, x]) => ({ name, shape: flatten(`${name} in sample 1`, x).shape }));
  const samples = Array.from(options.samples, (sample, i) => readInputs(`sample ${i + 1}`, sample, inputs));
  const tracer = new Tracer(inputs, samples[0], maxValuesOf(params));
  const handles = Object.fromEntries(inputs.map(({ name }, i) => [name, tracer.handle(i)]));
  const trace = tracer.finish(fn(toolkitFor(tracer), handles as never));
  const long = [...inputs, ...trace.outputs].find(({ name = '' }) => name.length > MAX_NAME_LENGTH);
  if (long) throw badArgument('each name', `of at most ${MAX_NAME_LENGTH} characters`, long.name);
  const declared = readDeclared(trace, options.ranges);
  for (const [i, { name }] of inputs.entries()) {
    if (!isFlagged(trace, i)) continue;
    for (const sample of samples) checkFlags(name, sample[i]);
    declared.delete(name);
  }
  return { params, trace, samples, declared };
}

function checkSizes({ trace }: Source, { sizes }: Calibration): void {
  const empty = sizes.findIndex(({ data }) => data[0] === 0);
  if (empty < 0) return;
  const { name = 'the output' } = trace.outputs[empty];
  const remedy = 'Give typical samples, or declare ranges.';
  throw new CiphermaxError('CANNOT_PLAN', `On every sample ${name} is zero, so its size is unknown. ${remedy}`);
}

/** Calls `fn` once, and makes a circuit of the operations that it does with `t`. */
export async function compile<S extends { readonly [Name in keyof S]: Values }, O extends Outputs>(
  fn: (t: TensorOperations, inputs: TensorsOf<S>) => O,
  options: CompileOptions<S>,
): Promise<Program<InputsLike<S>, ResultOf<O>>> {
  if (typeof fn !== 'function') throw badArgument('the program', 'a function (t, inputs) => tensor', typeof fn);
  if (!isRecord(options as unknown)) throw badArgument('the options', '{ samples }', options);
  checkOptionNames('compile', options);
  const { bits = DEFAULT_BITS, signal, onProgress } = options;
  if (typeof bits !== 'number' || !(bits >= 1 && bits <= 52)) throw badArgument('bits', 'a number from 1 to 52', bits);
  const source = readSource(fn, options);
  const calibration = await calibrate(source, options);
  checkSizes(source, calibration);
  checkAddedMasks(source);
  const simulations = new Simulations(signal);
  const found = await refine(source, calibration, bits, simulations, onProgress).finally(() => simulations.close());
  const rows = rowsOf(source.trace);
  const inputs = found.inputs.map((input, i) => ({ ...input, fewerRows: rows.inputs[i] || undefined }));
  const outputs = found.outputs.map((output, i) => {
    return {
      name: source.trace.outputs[i].name,
      ...output,
      grid: found.grids[i],
      fewerRows: rows.outputs[i] || undefined,
    };
  });
  return loadProgram(saveProgram({ ...found, inputs, outputs }, found.bits));
}
