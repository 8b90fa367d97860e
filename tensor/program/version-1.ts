// A program of version 1 fitted a softmax's exponential only down to the lowest peak of its samples. A row far below that
// could come out wrong, and yet pass the check of its sum. Such a softmax is planned again, between the same levels.
import { holdsDownToFloor } from '../../attention/planner/exponential.js';
import { dimOf, peakOf, planPeaked } from '../../attention/planner/peaked.js';
import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { softmaxRequestAt } from '../circuit/costs.js';
import type { StoredCircuit } from './stored-circuit.js';

type StoredStep = StoredCircuit['steps'][number];

function withSoundPlan(params: Params, step: StoredStep): StoredStep {
  if (step.kind !== 'softmax') return step;
  const request = softmaxRequestAt(params, { ...step, refreshable: false }, step.plan.outputLevel);
  if (holdsDownToFloor({ width: step.width, dim: dimOf(request), peak: peakOf(request) }, step.plan)) return step;
  const fits = step.peak <= step.width && step.width <= MAX_WIDTH;
  const planned = fits && planPeaked(params, { ...request, highestInput: step.plan.inputLevel });
  if (planned) return { ...step, plan: planned.plan };
  const cause = `"${step.label}" of this program can be wrong for low scores, and no sound circuit fits its levels`;
  throw new CiphermaxError('CANNOT_PLAN', `${cause}. Compile it again.`);
}

/** The circuit must have been checked. It is returned itself if no step changes. */
export function fromVersion1(params: Params, circuit: StoredCircuit): StoredCircuit {
  const steps = circuit.steps.map((step) => withSoundPlan(params, step));
  return steps.every((step, i) => step === circuit.steps[i]) ? circuit : { ...circuit, steps };
}
