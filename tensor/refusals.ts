// Why a function cannot be applied. Calibration and the lowering each find some of these.
import { CiphermaxError } from '../support/errors.js';
import { labelOf } from './primitives.js';
import { showInterval, type Interval } from './ranges.js';

const cannotPlan = (cause: string, remedy: string): CiphermaxError =>
  new CiphermaxError('CANNOT_PLAN', `${cause}. ${remedy}.`);

export function acrossZero(key: string, divisor: Interval): CiphermaxError {
  const cause = `The divisor in ${labelOf(key)} lies in ${showInterval(divisor)}, which includes zero`;
  return cannotPlan(cause, 'Keep it to one side of zero, for example by adding a constant');
}

export function notFinite(key: string, input?: Interval): CiphermaxError {
  const cause = `On the samples, ${labelOf(key)} gives a value that is not finite${input ? `, for inputs in ${showInterval(input)}` : ''}`;
  return cannotPlan(cause, 'Check the samples, and that each function is defined where it is applied');
}

export function noPolynomial(key: string, interval: Interval, declared: boolean): CiphermaxError {
  const range = declared ? 'the declared range of its input' : 'the range of its input with a margin';
  return cannotPlan(
    `No polynomial follows ${labelOf(key)} on ${showInterval(interval)}, ${range}`,
    'Keep the input away from jumps, corners and poles, declare a narrower range for it, or ask for fewer bits',
  );
}
