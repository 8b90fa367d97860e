// A circuit as JSON and the bytes of its constants: the part of a program that a worker gets. It holds no code.
import { endianness } from 'node:os';
import { z } from 'zod';
import { damaged, splitPayload } from '../../he/formats/container.js';
import { MAX_CIPHERTEXTS } from '../../he/formats/ciphertexts.js';
import type { Params } from '../../he/params.js';
import { planSchema } from '../../attention/softmax/plan.js';
import type { Meter } from '../../jobs/program.js';
import type { PlacedStep, TensorCircuit } from '../circuit/step.js';
import { constantOf, type Constant } from '../constant.js';
import { MAX_POSITION } from '../packing/layout.js';
import { beyondLimits } from '../refusals.js';
import { sizeOf } from '../shape.js';
import { MAX_RANK } from './arrays.js';
import { faultOf } from './check-circuit.js';

/** Even short steps fill a container's header at about this count. */
export const MAX_STEPS = 16_384;
/** A product of matrices and a softmax each add an axis on the way. */
const MAX_AXES = MAX_RANK + 2;

const index = z.int().min(0);
const level = z.int().min(0).max(63);
const positions = z
  .array(z.int().min(0).max(MAX_POSITION))
  .max(MAX_POSITION + 1)
  .readonly();
const shape = z.array(z.int().min(1)).max(MAX_AXES).readonly();
export const layoutSchema = z.object({ shape, bits: z.array(positions).max(MAX_AXES).readonly() });
export const intervalSchema = z
  .tuple([z.number(), z.number()])
  .readonly()
  .refine(([low, high]) => low < high);
export const powerOfTwo = z
  .number()
  .min(2 ** -200)
  .max(2 ** 200)
  .refine((x) => Number.isInteger(Math.log2(x)));

const result = z.object({
  label: z.string().max(200),
  inputs: z.array(index).max(2).readonly(),
  layout: layoutSchema,
  scale: powerOfTwo,
  bound: z.number().positive(),
  level,
  refresh: level.optional(),
  refreshStyle: z.enum(['narrow', 'straight']).optional(),
  sineBits: z.number().min(1).max(52).optional(),
});

/** As in circuit/step.ts, with each constant as its place in the list of constants. */
const stepSchema = z.discriminatedUnion('kind', [
  result.extend({ kind: z.literal('input') }),
  result.extend({
    kind: z.literal('move'),
    from: layoutSchema,
    weight: index.optional(),
    shift: z.object({ axis: index, by: z.int32() }).optional(),
  }),
  result.extend({ kind: z.literal('matmul'), from: layoutSchema, weights: index, contracted: z.int().min(1).max(2) }),
  result.extend({
    kind: z.literal('add'),
    signs: z
      .array(z.literal([1, -1]))
      .max(2)
      .readonly(),
    constant: z.object({ values: index, layout: layoutSchema }).optional(),
  }),
  result.extend({ kind: z.literal(['product', 'sum']), joint: layoutSchema, summed: positions }),
  result.extend({
    kind: z.literal('polynomial'),
    interval: intervalSchema,
    coefficients: z.array(z.number()).min(2).max(1024).readonly(),
  }),
  result.extend({
    kind: z.literal('softmax'),
    places: positions,
    lanes: z.int().min(1),
    width: z.number().positive(),
    peak: z.number().positive(),
    bits: z.number().min(1).max(52),
    plan: planSchema,
  }),
]);

export const circuitSchema = z.object({
  steps: z.array(stepSchema).min(1).max(MAX_STEPS),
  outputs: z
    .array(z.object({ step: index, level }))
    .min(1)
    .max(MAX_CIPHERTEXTS)
    .readonly(),
  /** Their values follow one another in the bytes, as little-endian doubles. */
  constants: z.array(shape).max(MAX_STEPS),
});

export type StoredCircuit = z.infer<typeof circuitSchema>;
type StoredStep = z.infer<typeof stepSchema>;

const littleEndian = (bytes: Buffer): Buffer => (endianness() === 'LE' ? bytes : bytes.swap64());

export function storeCircuit({ steps, outputs }: TensorCircuit): { stored: StoredCircuit; bytes: Uint8Array } {
  const constants = new Map<
    string,
    { readonly place: number; readonly values: Float64Array; shape: Constant['shape'] }
  >();
  const placeOf = (constant: Constant): number => {
    const values = Float64Array.from(constant.read());
    const name = constantOf(constant.shape, values).name!;
    if (!constants.has(name)) constants.set(name, { place: constants.size, values, shape: constant.shape });
    return constants.get(name)!.place;
  };
  const store = (step: PlacedStep): unknown => {
    if (step.kind === 'matmul') return { ...step, weights: placeOf(step.weights) };
    if (step.kind === 'add' && step.constant)
      return { ...step, constant: { ...step.constant, values: placeOf(step.constant.values) } };
    if (step.kind !== 'move') return step;
    const [{ shift, weight }, ...others] = step.terms;
    if (shift?.wrap || others.length > 0) throw new RangeError('A stored move has one term, which does not wrap.');
    return { ...step, shift, weight: weight && placeOf(weight) };
  };
  // Parsing drops the fields that only the placer reads.
  const stored = steps.map((step) => {
    const { data, error } = stepSchema.safeParse(store(step));
    if (error) throw beyondLimits(step.label, error.issues[0].path.join('.'));
    return data;
  });
  const list = [...constants.values()];
  const bytes = littleEndian(Buffer.concat(list.map(({ values }) => new Uint8Array(values.buffer))));
  return { stored: { steps: stored, outputs, constants: list.map((constant) => constant.shape) }, bytes };
}

/** Anyone may have written it. Constants are named by their contents, so no job can reach another's cached matrices. */
export function restoreCircuit(
  kind: string,
  params: Params,
  stored: StoredCircuit,
  bytes: Uint8Array,
  meter?: Meter,
): TensorCircuit {
  const parts = splitPayload(
    kind,
    bytes,
    stored.constants.map((sizes) => 8 * sizeOf(sizes)),
  );
  const constants = parts.map((part, i) => {
    const values = new Float64Array(part.length / 8);
    const copy = Buffer.from(values.buffer);
    copy.set(part);
    littleEndian(copy);
    if (!values.every(Number.isFinite)) throw damaged(kind, 'a constant holds a value that is not finite');
    return constantOf(stored.constants[i], values);
  });
  const constantAt = (place: number): Constant => {
    if (place >= constants.length) throw damaged(kind, 'a step reads a constant that is not there');
    return constants[place];
  };
  const restore = (given: StoredStep): PlacedStep => {
    const refreshable = given.refresh !== undefined;
    switch (given.kind) {
      case 'move':
        return {
          ...given,
          refreshable,
          terms: [{ shift: given.shift, weight: given.weight === undefined ? undefined : constantAt(given.weight) }],
        };
      case 'matmul':
        return { ...given, refreshable, weights: constantAt(given.weights) };
      case 'add':
        return {
          ...given,
          refreshable,
          constant: given.constant && { ...given.constant, values: constantAt(given.constant.values) },
        };
      default:
        return { ...given, refreshable };
    }
  };
  const circuit: TensorCircuit = { steps: stored.steps.map(restore), outputs: stored.outputs, alarms: 'each' };
  const fault = faultOf(params, circuit, meter);
  if (fault) throw damaged(kind, fault);
  return circuit;
}
