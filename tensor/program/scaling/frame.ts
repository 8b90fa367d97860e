// The client's part in scaling by column: it encrypts (x + shift) / units, and multiplies what it decrypts by units.
import { z } from 'zod';
import type { FloatTensor } from '../../floats.js';
import { broadcasts, sizeOf, type Shape } from '../../shape.js';
import { MAX_RANK } from '../arrays.js';
import { isOne, zip } from './sizes.js';

const tableSchema = (value: z.ZodNumber): z.ZodType<Table> =>
  z
    .object({ shape: z.array(z.int().min(1)).max(MAX_RANK), values: z.array(value) })
    .refine(({ shape, values }) => values.length === sizeOf(shape));

/** It broadcasts to the input or output. */
interface Table {
  readonly shape: Shape;
  readonly values: readonly number[];
}

export const frameSchema = z.object({
  units: tableSchema(z.number().positive()),
  shift: tableSchema(z.number()).optional(),
});
export type Frame = z.infer<typeof frameSchema>;

const tableOf = ({ shape, data }: FloatTensor): Table => ({ shape, values: [...data] });
const valuesOf = ({ shape, values }: Table): FloatTensor => ({ shape, data: Float64Array.from(values) });

/** Undefined if it would change nothing. */
export function frameOf(units: FloatTensor, shift?: FloatTensor): Frame | undefined {
  return shift || !isOne(units) ? { units: tableOf(units), shift: shift && tableOf(shift) } : undefined;
}

export const frameFits = (frame: Frame | undefined, shape: Shape): boolean =>
  [frame?.units, frame?.shift].every((table) => !table || broadcasts(table.shape, shape));

export function intoFrame(frame: Frame | undefined, x: FloatTensor): FloatTensor {
  if (!frame) return x;
  const shifted = frame.shift ? zip(x, valuesOf(frame.shift), (value, by) => value + by) : x;
  return zip(shifted, valuesOf(frame.units), (value, unit) => value / unit);
}

export function outOfFrame(frame: Frame | undefined, x: FloatTensor): FloatTensor {
  if (!frame) return x;
  const shifted = zip(x, valuesOf(frame.units), (value, unit) => value * unit);
  return frame.shift ? zip(shifted, valuesOf(frame.shift), (value, by) => value - by) : shifted;
}
