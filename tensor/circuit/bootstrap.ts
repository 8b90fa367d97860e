// A bootstrap of a step's result, in each of the styles that step.ts names.
import { bootstrapInputLevel } from '../../he/bootstrap/layout.js';
import { refresh } from '../../he/bootstrap/refresh.js';
import { sharedSize } from '../../he/bootstrap/shared-keys.js';
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import { reinterpret } from '../../he/operations.js';
import { logSlotsOf, periodOf } from '../packing/layout.js';
import { raised, sizeReach } from './checks.js';
import type { PlacedStep, Step } from './step.js';

/**
 * A bootstrap gives amplitude · sin(x / amplitude) with noise of 2^-25 of the amplitude. At 48 to 96 times the bound,
 * the sine bends a value of half the bound by 2^-16 of itself at most, and the noise is about 2^-19 of the bound.
 */
const AMPLITUDE = 48;
/** A sixth of the noise. The largest value of the samples then bends by 2^-10 of itself at most, and a tenth of it by 2^-17. */
const NARROW_AMPLITUDE = 8;

/** As a multiple of the bound, safely below the first value that the sine turns back to a small one: π · amplitude. */
export function turningReach({ refreshStyle }: PlacedStep): number {
  return refreshStyle ? 8 : 128;
}

const powerOfTwoAbove = (x: number): number => 2 ** Math.ceil(Math.log2(x));

/** As a multiple of the bound. The sine bends x by (x / amplitude)² / 6 of itself. */
function amplitudeOf({ refreshStyle, sineBits = 0 }: PlacedStep): number {
  if (refreshStyle === 'narrow') return NARROW_AMPLITUDE;
  return Math.max(AMPLITUDE, sizeReach(false) * Math.sqrt(2 ** sineBits / 6));
}

/** The noise that a bootstrap of a step's result leaves, in any style but the straight one. */
export const bootstrapNoise = (step: PlacedStep): number => 2 ** -25 * powerOfTwoAbove(amplitudeOf(step) * step.bound);

/** Up to this bound times scale, sharing a prime adds less than the noise. Only a softmax's result is higher. */
const SHARING_SCALED = 2 ** 43;

const maySharePrime = ({ refreshStyle, scale, bound }: Step): boolean =>
  refreshStyle !== 'straight' && scale * bound <= SHARING_SCALED;

/** The lowest level from which a step's result can be bootstrapped. */
export const refreshLevel = (step: Step, slots: number): number => bootstrapInputLevel(slots, maySharePrime(step));

export function bootstrapped<C extends Stack>(ev: CircuitEvaluator<C>, cs: readonly C[], step: PlacedStep): C[] {
  const { layout, bound, scale, refreshStyle, fewSizes } = step;
  const slots = sharedSize(ev.params, periodOf(logSlotsOf(ev.params), layout.bits.flat()), fewSizes);
  const xs = cs.map((c) => raised(ev, c, bound));
  const request = { slots, level: step.refresh!, sharesKeys: true };
  if (refreshStyle === 'straight') {
    // The arcsine must reach as far as a value can go without ringing the alarm.
    const unit = powerOfTwoAbove(1.5 * bound);
    const small = xs.map((x) => reinterpret(x, 1 / unit));
    return refresh(ev, small, { ...request, range: [-1, 1] }, scale * unit).map((y) => reinterpret(y, unit));
  }
  // A power of two, so that few different scales reach the bootstrap's first matrix.
  const amplitude = powerOfTwoAbove(amplitudeOf(step) * bound);
  // A stored program that has left a level for each matrix keeps its accuracy.
  const sharesPrime = maySharePrime(step) && step.level <= refreshLevel(step, slots);
  return ev.bootstrapAll(xs, { ...request, amplitude, scale, sharesPrime });
}
