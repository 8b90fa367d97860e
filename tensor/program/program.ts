// A compiled program, as callers hold it and as it is stored. Every program is made by loading its bytes.
import { z } from 'zod';
import { predictionOf, type Prediction } from '../../attention/service/plan-summary.js';
import type { Target } from '../../he/evaluator.js';
import { damaged, digestOf, seal, unseal, type Format } from '../../he/formats/container.js';
import type { KeyId } from '../../he/keys/key-id.js';
import { PARAMS_NAMES, paramsNamed, type Params } from '../../he/params.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { isLayout, isViewOf } from './check-circuit.js';
import { circuitOf, inputTargets } from './job.js';
import { checkInputs, presentOutputs, simulate, type Ports } from './ports.js';
import { frameFits, frameSchema } from './scaling/frame.js';
import {
  circuitSchema,
  intervalSchema,
  layoutSchema,
  powerOfTwo,
  restoreCircuit,
  storeCircuit,
} from './stored-circuit.js';
import type { StoredCircuit } from './stored-circuit.js';
import type { Numbers, Sample } from './types.js';
import { fromVersion1 } from './version-1.js';

export interface Program<Inputs = Sample, Result = Numbers | Record<string, Numbers>> {
  /** The name of its CKKS parameters. */
  readonly params: string;
  /** The shape of each input, and the range outside which it is refused. A small column may have a narrower one. */
  readonly inputs: {
    readonly [Name in keyof Inputs]: { readonly shape: readonly number[]; readonly range: readonly [number, number] };
  };
  /** Here `bits` are of the largest magnitude in each column of the output. */
  readonly predicted: Prediction;
  /** Runs the circuit on floats with added noise, alarms included. It needs no key, and nothing is encrypted. */
  simulate(inputs: Inputs): Result;
  /** For `loadProgram`. The bytes hold the constants and the ranges, but no code and no sample. */
  save(): Uint8Array;
}

export interface ProgramContent extends Ports {
  /** Of its stored form. */
  readonly digest: string;
  readonly stored: StoredCircuit;
  readonly constants: Uint8Array;
  readonly keys: readonly KeyId[];
  readonly targets: Readonly<Record<'input' | 'output', readonly Target[]>>;
}

export const MAX_NAME_LENGTH = 80;
const name = z.string().max(MAX_NAME_LENGTH);
const marked = z.literal(true).optional();
const header = z.object({
  version: z.number().optional(),
  params: z.string().max(40),
  paramsFingerprint: z.string().max(64),
  bits: z.number(),
  inputs: z
    .array(
      z.object({
        name,
        range: intervalSchema,
        flags: marked,
        fewerRows: marked,
        frame: frameSchema.extend({ limit: z.number().positive() }).optional(),
      }),
    )
    .readonly(),
  outputs: z
    .array(
      z.object({
        name: name.optional(),
        layout: layoutSchema,
        grid: powerOfTwo,
        fewerRows: marked,
        frame: frameSchema.optional(),
      }),
    )
    .readonly(),
  circuit: circuitSchema,
});
/** Version 1 lacks only optional fields. */
const FORMAT: Format<z.infer<typeof header>> = { kind: 'program', version: 2, earlier: [1], header };
/** Below the limits of a container, with room for a job's own fields and ciphertexts. */
const MAX_BYTES = { circuit: 3.9e6, constants: 2 ** 30 };

const contents = new WeakMap<object, ProgramContent>();

export const isProgram = (value: unknown): value is Program => contents.has(value as object);

export function contentOf(program: unknown, params: Params): ProgramContent {
  const content = contents.get(program as object);
  if (!content) throw badArgument('the program', 'one from compile or loadProgram', typeof program);
  if (content.params !== params)
    throw badArgument('the program', `for the keys' "${params.name}"`, content.params.name);
  return content;
}

export function saveProgram({ params, circuit, inputs, outputs }: Ports, bits: number): Uint8Array {
  const { stored, bytes } = storeCircuit(circuit);
  const fields = { params: params.name, paramsFingerprint: params.fingerprint, bits, inputs, outputs, circuit: stored };
  if (JSON.stringify(fields).length > MAX_BYTES.circuit || bytes.length > MAX_BYTES.constants) {
    throw new CiphermaxError('TOO_LARGE', 'This program has over 3.9 MB of steps or 1 GiB of constants. Split it.');
  }
  return seal(FORMAT, fields, [bytes]);
}

function readContent(bytes: Uint8Array): ProgramContent & { readonly predicted: Prediction } {
  const { kind } = FORMAT;
  const { header: fields, payload } = unseal(FORMAT, bytes);
  const params = PARAMS_NAMES.includes(fields.params) ? paramsNamed(fields.params) : undefined;
  if (params?.fingerprint !== fields.paramsFingerprint)
    throw damaged(kind, 'this release does not have its parameters');
  const { inputs, outputs, bits } = fields;
  const saved = restoreCircuit(kind, params, fields.circuit, payload);
  const stored = fields.version === 1 ? fromVersion1(params, fields.circuit) : fields.circuit;
  const circuit = stored === fields.circuit ? saved : restoreCircuit(kind, params, stored, payload);
  const given = inputTargets(params, circuit);
  const fits = ({ layout, frame }: (typeof outputs)[number], i: number): boolean =>
    isLayout(params, layout) &&
    frameFits(frame, layout.shape) &&
    isViewOf(params, layout, circuit.steps[circuit.outputs[i].step].layout);
  const inputsFit =
    inputs.length === given.length && inputs.every(({ frame }, i) => frameFits(frame, circuit.steps[i].layout.shape));
  if (!inputsFit || outputs.length !== circuit.outputs.length || !outputs.every(fits)) {
    throw damaged(kind, 'its inputs or outputs are not those of its circuit');
  }
  const targets = { input: given.flat(), output: [] as Target[] };
  try {
    const needs = dryRunSteps(params, (ev, stack) => {
      const load = (first: number): ReturnType<typeof stack> => stack(targets.input[first], 1);
      const results = circuitOf(params, circuit).run(ev, { stackSize: 1, load }, UNOBSERVED);
      targets.output = results.map(({ level, scale }) => ({ level, scale }));
    });
    const predicted = predictionOf(params, needs, targets.input, bits);
    return {
      params,
      circuit,
      inputs,
      outputs,
      digest: digestOf(bytes),
      stored,
      constants: payload,
      keys: needs.keys,
      targets,
      predicted,
    };
  } catch (error) {
    throw error instanceof RangeError ? damaged(kind, `its levels do not fit together (${error.message})`) : error;
  }
}

/** Opens what `program.save()` gave. The type arguments are the caller's word, and inputs are checked when they come. */
export function loadProgram<Inputs = Sample, Result = Numbers | Record<string, Numbers>>(
  bytes: Uint8Array,
): Program<Inputs, Result> {
  if (!(bytes instanceof Uint8Array)) throw badArgument('bytes', 'a Uint8Array', typeof bytes);
  const own = new Uint8Array(bytes);
  const content = readContent(own);
  const inputs = content.inputs.map(({ name, range }, i) => {
    return [name, { shape: [...content.circuit.steps[i].layout.shape], range: [...range] }];
  });
  const program: Program<Inputs, Result> = Object.freeze({
    params: content.params.name,
    inputs: Object.fromEntries(inputs),
    predicted: content.predicted,
    simulate(given: Inputs) {
      const { values, rows } = checkInputs(content, given);
      return presentOutputs(content, simulate(content, values), rows) as Result;
    },
    save: () => own.slice(),
  });
  contents.set(program, content);
  return program;
}
