// An encrypted mask is right only if it holds nothing but 0 and 1. No worker can see that, so it must be made of inputs,
// which the client checks, in ways that keep it so.
import { CiphermaxError } from '../../support/errors.js';
import type { FloatTensor } from '../floats.js';
import { showIndex } from './arrays.js';
import type { Reference, Trace, Tracer } from './trace.js';

const KEEPING = ['transpose', 'reshape', 'slice', 'concat', 'multiply'];

const isFlag = (value: number): boolean => value === 0 || value === 1;

/** The inputs that the mask of an operation is made of. */
export function flagsBehind(tracer: Tracer, operation: string, mask: Reference): number[] {
  const node = tracer.nodeOf(mask);
  if (typeof mask === 'number' && !node) return [mask];
  if (typeof mask !== 'number' && mask.read().every(isFlag)) return [];
  const kind = node?.name.split(' ')[0];
  const first = node?.operands[0];
  const negates = kind === 'subtract' && typeof first === 'object' && first.read().every((value) => value === 1);
  if (node && (negates || KEEPING.includes(kind!))) {
    return node.operands.flatMap((operand) => flagsBehind(tracer, operation, operand));
  }
  const cause = `The mask of ${operation} comes from ${node?.name ?? 'a constant'}, which may give more than 0 and 1`;
  const remedy = `Pass it as an input, or make it of such inputs by ${KEEPING.join(', ')} or subtracting from 1`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. ${remedy}.`);
}

export const isFlagged = ({ nodes }: Trace, input: number): boolean =>
  nodes.some(({ flags }) => flags?.includes(input));

export function checkFlags(name: string, { shape, data }: FloatTensor): void {
  const at = data.findIndex((value) => !isFlag(value));
  if (at < 0) return;
  const cause = `The input ${name}${showIndex(shape, at)} is part of a mask, and is neither 0 nor 1`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Give 1 where a place is seen, and 0 where it is hidden.`);
}
