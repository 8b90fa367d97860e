// Makes one circuit of a trace, under a scaling and with polynomials of some fineness.
import { setImmediate as breathe } from 'node:timers/promises';
import { planner } from '../../attention/planner/background.js';
import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { bootstrapNoise } from '../circuit/bootstrap.js';
import { SOFTMAX_LEVELS, softmaxRequestAt } from '../circuit/costs.js';
import { slotMapOf } from '../circuit/slot-maps.js';
import type { PlacedStep, Step } from '../circuit/step.js';
import type { Value } from '../lowering/builder.js';
import { Lowering } from '../lowering/lowering.js';
import { logSlotsOf } from '../packing/layout.js';
import type { SmoothFunction } from '../primitives.js';
import { boundOf, widened, type Interval, type Ranges } from '../ranges.js';
import { scoresTooWide } from '../refusals.js';
import { OUTPUT_LEVEL } from './decode.js';
import { isFlagged } from './flags.js';
import type { Framed } from './ports.js';
import { frameOf } from './scaling/frame.js';
import type { Scaling } from './scaling/scaling.js';
import { inputFrames, inputKey, replayScaled, type Source } from './source.js';

export interface Fineness {
  /** Of each polynomial and softmax. */
  readonly bits: number;
  readonly style?: Step['refreshStyle'];
  readonly sineBits: number;
}

/** A scaling, with the ranges that the values have under it. */
export interface ScaledRanges {
  readonly scaling: Scaling;
  readonly ranges: Ranges;
}

export type PolynomialStep = Extract<Step, { kind: 'polynomial' }>;

export interface Lowered extends Framed, ScaledRanges {
  readonly settings: Fineness;
  /** By the key of each function. */
  readonly fits: ReadonlyMap<string, PolynomialStep>;
  readonly cornerErrors: ReadonlyMap<string, number>;
}

const ROUGHEST_SOFTMAX = 5;
/** From here on a narrow bootstrap errs less than the usual one, measured by the smallest row. */
const HIGH_CONTRAST = 64;
/** Any bootstrap can start from this level. */
const REFRESHABLE_LEVEL = 3;

class LoweringWithFits extends Lowering {
  readonly fits = new Map<string, PolynomialStep>();

  override apply(key: string, x: Value, fn: SmoothFunction): Value {
    const result = super.apply(key, x, fn);
    const fit = this.steps.findLast((step) => step.kind === 'polynomial');
    this.fits.set(key, fit!);
    return result;
  }
}

/**
 * Makes every plan that the placer may ask for, off the event loop. A softmax that cannot be sure of so many bits on its
 * worst rows may still do on rows like the samples, and gets fewer.
 */
async function withPlans(params: Params, step: Step, signal?: AbortSignal): Promise<Step> {
  if (step.kind !== 'softmax') return step;
  if (step.width > MAX_WIDTH) throw scoresTooWide(step.label, step.width, MAX_WIDTH);
  const planAt = (level: number): Promise<unknown> =>
    planner.planPeaked(params, softmaxRequestAt(params, step, level), signal);
  if (step.bits > ROUGHEST_SOFTMAX && !(await planAt(REFRESHABLE_LEVEL))) {
    return withPlans(params, { ...step, bits: step.bits - 1 }, signal);
  }
  for (const level of SOFTMAX_LEVELS) await planAt(level);
  return step;
}

/**
 * A row's sum runs over neighbouring copies of its scores, to which any earlier bootstrap gives different noise. A check
 * that asked for more bits than that leaves would ring on rows with two likely places.
 */
function withinNoise(steps: readonly PlacedStep[]): PlacedStep[] {
  /** For each step, the noise of the loudest bootstrap that it comes from, as a share of that value's bound. */
  const shares: number[] = [];
  for (const step of steps) {
    const isNoisy = step.refresh !== undefined && step.refreshStyle !== 'straight';
    shares.push(
      Math.max(isNoisy ? bootstrapNoise(step) / step.bound : 0, ...step.inputs.map((input) => shares[input])),
    );
  }
  return steps.map((step) => {
    if (step.kind !== 'softmax') return step;
    const [scores] = step.inputs;
    return { ...step, bits: Math.min(step.bits, 1 - Math.log2(shares[scores] * steps[scores].bound)) };
  });
}

/** `unscaled` are the ranges without the scaling, which say what the inputs may hold. */
export async function lower(
  source: Source,
  unscaled: Ranges,
  variant: ScaledRanges,
  settings: Fineness,
  signal?: AbortSignal,
): Promise<Lowered> {
  const { params, trace, declared } = source;
  const { scaling, ranges } = variant;
  const { bits, style, sineBits } = settings;
  const styled = (step: Step): Step =>
    style === 'narrow' && !(step.contrast! >= HIGH_CONTRAST) ? step : { ...step, refreshStyle: style };
  const inputs = inputFrames(source, scaling).map((frame, i) => {
    const { name } = trace.inputs[i];
    const flags = isFlagged(trace, i) || undefined;
    const range: Interval = flags ? [0, 1] : (declared.get(name) ?? widened(unscaled[inputKey(name)][0]));
    return { name, range, flags, frame: frame && { ...frame, limit: boundOf(ranges[inputKey(name)][0]) } };
  });
  const attempt = async (refreshAnything: boolean): Promise<Lowered> => {
    const precision = { functions: bits, roots: bits, softmax: bits, refreshAnything };
    const lowering = new LoweringWithFits(params, ranges, precision);
    const given = trace.inputs.map(({ name, shape }) => lowering.input({ key: inputKey(name), shape }));
    const results = replayScaled(source, scaling, lowering, given);
    const planned: Step[] = [];
    for (const step of lowering.steps) planned.push(await withPlans(params, step, signal));
    lowering.revise((_, index) => ({ ...styled(planned[index]), sineBits }));
    // The placer then finds the large tables made.
    for (const step of lowering.steps) {
      if (step.kind !== 'move' && step.kind !== 'matmul') continue;
      await breathe();
      slotMapOf(logSlotsOf(params), step);
    }
    const wanted = results.map(({ value }) => ({ value, level: OUTPUT_LEVEL }));
    const outputs = results.map(({ value, units }) => {
      return { layout: { shape: value.shape, bits: value.bits }, frame: frameOf(units) };
    });
    const placed = lowering.finish(wanted, 'each');
    const circuit = { ...placed, steps: withinNoise(placed.steps) };
    return {
      params,
      circuit,
      inputs,
      outputs,
      scaling,
      ranges,
      settings,
      fits: lowering.fits,
      cornerErrors: lowering.cornerErrors,
    };
  };
  try {
    return await attempt(false);
  } catch (error) {
    // The simulation shows what such bootstraps cost in accuracy.
    if (error instanceof CiphermaxError && error.code === 'CANNOT_PLAN') return attempt(true);
    throw error;
  }
}
