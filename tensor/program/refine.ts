// Lowers a trace ever more finely, until simulation shows that the circuit is accurate enough.
import { planner } from '../../attention/planner/background.js';
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { SOFTMAX_LEVELS, softmaxRequestAt } from '../circuit/costs.js';
import type { Step } from '../circuit/step.js';
import type { FloatTensor } from '../floats.js';
import { Lowering } from '../lowering/lowering.js';
import { predictAccuracy, type Accuracy } from './accuracy.js';
import { inputKey, type Calibration } from './calibrate.js';
import { OUTPUT_LEVEL, type Wired } from './decode.js';
import { replay, type Declared, type Trace } from './trace.js';

export interface Source {
  readonly params: Params;
  readonly trace: Trace;
  readonly samples: readonly (readonly FloatTensor[])[];
  readonly declared: Declared;
}

interface Settings {
  /** Of each polynomial and softmax. */
  readonly bits: number;
  readonly style?: Step['refreshStyle'];
}

/** Each function starts out this much finer than the result: 2 bits for the prediction's safety, and 2 for sums of errors. */
const HEADROOM = 4;
/** Values have 26 bits above their noise, so finer polynomials gain nothing. */
const FINEST = 26;
const ROUGHEST_SOFTMAX = 5;
/** From here on a narrow bootstrap errs less than the usual one, measured by the smallest row. */
const HIGH_CONTRAST = 64;
/** Any bootstrap can start from this level. */
const REFRESHABLE_LEVEL = 3;
/** In the order of their cost. The last takes the highest tier of keys. */
const STYLES = [undefined, 'narrow', 'straight'] as const;

const hasCode = (error: unknown, code: string): boolean => error instanceof CiphermaxError && error.code === code;

/**
 * Makes every plan that the placer may ask for, off the event loop. A softmax that cannot be sure of so many bits on its
 * worst rows may still do on rows like the samples, and gets fewer.
 */
async function withPlans(params: Params, step: Step, signal?: AbortSignal): Promise<Step> {
  if (step.kind !== 'softmax') return step;
  const planAt = (level: number): Promise<unknown> =>
    planner.planPeaked(params, softmaxRequestAt(params, step, level), signal);
  if (step.bits > ROUGHEST_SOFTMAX && !(await planAt(REFRESHABLE_LEVEL))) {
    return withPlans(params, { ...step, bits: step.bits - 1 }, signal);
  }
  for (const level of SOFTMAX_LEVELS) await planAt(level);
  return step;
}

async function lower(
  { params, trace, declared }: Source,
  { ranges }: Calibration,
  { bits, style }: Settings,
  signal?: AbortSignal,
): Promise<Wired> {
  const styled = (step: Step): Step =>
    style === 'narrow' && !(step.contrast! >= HIGH_CONTRAST) ? step : { ...step, refreshStyle: style };
  const attempt = async (refreshAnything: boolean): Promise<Wired> => {
    const lowering = new Lowering(params, ranges, { functions: bits, roots: bits, softmax: bits, refreshAnything });
    const inputs = trace.inputs.map(({ name, shape }) => lowering.input({ key: inputKey(name), shape }));
    const values = replay(trace, lowering, inputs, declared);
    const planned: Step[] = [];
    for (const step of lowering.steps) planned.push(await withPlans(params, step, signal));
    lowering.revise((_, index) => styled(planned[index]));
    const circuit = lowering.finish(
      values.map((value) => ({ value, level: OUTPUT_LEVEL })),
      'each',
    );
    return { params, circuit, outputs: values.map(({ shape, bits }) => ({ layout: { shape, bits } })) };
  };
  try {
    return await attempt(false);
  } catch (error) {
    // The simulation shows what such bootstraps cost in accuracy.
    if (hasCode(error, 'CANNOT_PLAN')) return attempt(true);
    throw error;
  }
}

export async function refine(
  source: Source,
  calibration: Calibration,
  wanted: number,
  signal?: AbortSignal,
): Promise<Wired & Accuracy> {
  let best: (Wired & Accuracy & { readonly settings: Settings }) | undefined;
  /** Whether it gained half a bit or more. The first attempt's failure is the caller's to see. */
  const attempt = async (settings: Settings): Promise<boolean> => {
    try {
      const wired = await lower(source, calibration, settings, signal);
      const changed = wired.circuit.steps.some((step) => step.refresh !== undefined && step.refreshStyle);
      if (settings.style && !changed) return false;
      const accuracy = await predictAccuracy(wired, source.trace, source.samples, calibration, signal).catch(
        (error: unknown) => {
          // Errors so large that a sample leaves its own range.
          if (hasCode(error, 'OUT_OF_RANGE')) return { bits: 0, grids: [] };
          throw error;
        },
      );
      const gain = accuracy.bits - (best?.bits ?? -Infinity);
      if (gain >= 0) best = { ...wired, ...accuracy, settings };
      return gain >= 0.5;
    } catch (error) {
      if (best && hasCode(error, 'CANNOT_PLAN')) return false;
      throw error;
    }
  };
  for (const style of STYLES) {
    let bits = best?.settings.bits ?? Math.min(FINEST, Math.ceil(wanted) + HEADROOM);
    // Finer polynomials help until the bootstraps' error is the larger one.
    while ((await attempt({ bits, style })) && best!.bits < wanted && bits < FINEST) {
      bits = Math.min(FINEST, bits + Math.ceil(wanted - best!.bits) + 1);
    }
    if (best!.bits >= wanted) return best!;
  }
  const reason = best!.bits >= 1 ? `only ${best!.bits.toFixed(1)} are sure` : 'noise swamps the result';
  const remedy = 'Ask for fewer bits, narrow the ranges, or avoid small differences of large values.';
  throw new CiphermaxError('CANNOT_PLAN', `Cannot deliver ${wanted} bits of the output's size: ${reason}. ${remedy}`);
}
