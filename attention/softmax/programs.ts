// The two programs on packed rows: the softmax, and a weighted sum of its result.
import { bootstrapInputLevel } from '../../he/bootstrap/layout.js';
import { refreshPrecisely } from '../../he/bootstrap/refresh.js';
import type { Stack, CircuitEvaluator, Target } from '../../he/evaluator.js';
import { product } from '../../he/operations.js';
import type { Params } from '../../he/params.js';
import { dryRun, type DryRun } from '../../jobs/dry-run.js';
import type { Circuit, Inputs, Observer, JobProgram, ProgramTable } from '../../jobs/program.js';
import { softmaxCircuit } from './circuit.js';
import { readJob, type SoftmaxProgram } from './job-format.js';
import { sumOverStacks } from './main-track.js';
import type { RowLayout } from './packing.js';
import type { Plan } from './plan.js';

/** A job without its data. */
export interface SoftmaxTask {
  readonly program: SoftmaxProgram;
  readonly layout: RowLayout;
  readonly ciphertexts: readonly Target[];
}

/** Σ_row p·v, in every slot of the row's lane. */
function weightedSum<C extends Stack>(ev: CircuitEvaluator<C>, layout: RowLayout, weights: C[], values: C[]): C {
  const term = (stack: number): C => {
    const [p, v] = [weights[stack], values[stack]];
    const pending = product(ev, p, v, Math.min(p.level, v.level) - 1);
    return ev.sum({ terms: [[pending, 1]], collapse: true }, pending);
  };
  return ev.scope(() => ev.sumSlots(sumOverStacks(ev, weights.length, term), layout.lanes, true));
}

/** An error in a score is an error in its probability, so this takes the precise refresh. It frees the scores. */
function refreshed<C extends Stack>(
  ev: CircuitEvaluator<C>,
  scores: readonly C[],
  { plan, center }: { plan: Plan; center: number },
): C[] {
  const { slots, scale } = ev.params;
  const range = [center - plan.width / 2, center + plan.width / 2] as const;
  const request = { slots, level: plan.inputLevel + 1, range, sharesKeys: true };
  // The refresh rounds at its input's scale. A whole factor lifts a low one out of that noise for free.
  const lifted = (x: C): C => {
    const lift = 2 ** Math.max(0, Math.floor(Math.log2(scale / x.scale)));
    return ev.scope(() => ev.sum({ terms: [[x, 1]] }, { level: bootstrapInputLevel(slots), scale: x.scale * lift }), x);
  };
  return refreshPrecisely(ev, scores.map(lifted), request);
}

function runTask<C extends Stack>(
  ev: CircuitEvaluator<C>,
  { program, layout, ciphertexts }: SoftmaxTask,
  { stackSize, load }: Inputs<C>,
  observer: Observer,
): C[] {
  const stacks = (start: number, count: number): C[] =>
    Array.from({ length: Math.ceil(count / stackSize) }, (_, i) =>
      load(start + i * stackSize, start + Math.min(count, (i + 1) * stackSize)),
    );
  if (program.name === 'softmax') {
    // Inputs with a guest are stacked apart from those without.
    const paired = layout.pairs?.length ?? 0;
    const scores = [...stacks(0, paired), ...stacks(paired, ciphertexts.length - paired)];
    const ready = program.refresh ? observer.stage('bootstraps', () => refreshed(ev, scores, program)) : scores;
    return softmaxCircuit(ev, { ...program, layout, scores: ready, ownKeys: layout.period !== undefined }, observer);
  }
  const half = ciphertexts.length / 2;
  return [weightedSum(ev, layout, stacks(0, half), stacks(half, half))];
}

export function circuitOfTask(task: SoftmaxTask): Circuit {
  const plan = task.program.name === 'softmax' ? task.program.plan : undefined;
  return {
    rounds: plan?.rounds.length ?? 0,
    run: (ev, inputs, observer) => runTask(ev, task, inputs, observer),
  };
}

export function dryRunTask(params: Params, task: SoftmaxTask, stackSize?: number): DryRun {
  return dryRun(params, circuitOfTask(task), task.ciphertexts, stackSize);
}

const onRows: JobProgram = { circuitFor: (job) => circuitOfTask(readJob(job)) };

export const SOFTMAX_PROGRAMS: ProgramTable = { softmax: onRows, 'weighted-sum': onRows };
