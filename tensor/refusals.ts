// Why a function cannot be applied. Calibration and the lowering each find some of these.
import { CiphermaxError } from '../support/errors.js';
import { labelOf } from './primitives.js';
import { roundOutward, showInterval, type Interval } from './ranges.js';

const cannotPlan = (cause: string, remedy: string): CiphermaxError =>
  new CiphermaxError('CANNOT_PLAN', `${cause}. ${remedy}.`);

export function acrossZero(key: string, divisor: Interval): CiphermaxError {
  const cause = `The divisor in ${labelOf(key)} lies in ${showInterval(roundOutward(divisor))}, which includes zero`;
  return cannotPlan(cause, 'Keep it to one side of zero, for example by adding a constant');
}

export function notFinite(key: string, input?: Interval): CiphermaxError {
  const inputs = input ? `, for inputs in ${showInterval(roundOutward(input))}` : '';
  const cause = `On the samples, ${labelOf(key)} gives a value that is not finite${inputs}`;
  return cannotPlan(cause, 'Check the samples, and that each function is defined where it is applied');
}

export function noPolynomial(key: string, interval: Interval, declared: boolean): CiphermaxError {
  const range = declared ? 'the declared range of its input' : 'the range of its input with a margin';
  return cannotPlan(
    `No polynomial follows ${labelOf(key)} on ${showInterval(interval)}, ${range}`,
    'Keep the input away from jumps and poles, make corners with t.relu, declare a narrower range, or ask for fewer bits',
  );
}

export function jumps(key: string, at: number): CiphermaxError {
  return cannotPlan(
    `No polynomial follows ${labelOf(key)}, which jumps near ${Number(at.toPrecision(2))}`,
    'Replace such values before they are encrypted, or use a function without the special case',
  );
}

export function scoresTooWide(label: string, width: number, limit: number): CiphermaxError {
  return cannotPlan(
    `The scores of ${label} spread over ${width} with their margin, and a softmax takes at most ${limit}`,
    'Scale them down, or hide places with the option `mask` in place of a large negative number',
  );
}

export function seesNothing(key: string): CiphermaxError {
  return cannotPlan(
    `On the samples, the encrypted mask of ${labelOf(key)} hides a whole row`,
    'Leave each row a place to see, and multiply the result by 0 where you want none',
  );
}

export function beyondLimits(label: string, field: string): CiphermaxError {
  return cannotPlan(
    `The circuit for ${label} would have a ${field} that no program can hold`,
    'Bring its values and constants nearer to 1',
  );
}
