// What a client must know of a job beforehand: the keys that it takes, and where its results will stand.
import type { Target } from '../../he/evaluator.js';
import { distinctKeys, type KeyId } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { UNOBSERVED } from '../../jobs/program.js';
import type { Plan } from '../softmax/plan.js';
import { circuitOfTask, type SoftmaxTask } from '../softmax/programs.js';
import type { RequestPart } from './request.js';

export interface Needs {
  readonly keys: readonly KeyId[];
  /** The levels and scales at which the circuit ends, each once. */
  readonly targets: Target[];
}

export function needsOf(params: Params, task: SoftmaxTask): Needs {
  let results: Target[] = [];
  const { keys } = dryRunSteps(params, (ev, stack) => {
    const load = (first: number, end: number): ReturnType<typeof stack> => stack(task.ciphertexts[first], end - first);
    // Whole stacks make the dry run short, and change no key and no scale.
    results = circuitOfTask(task).run(ev, { stackSize: task.ciphertexts.length, load }, UNOBSERVED);
  });
  return { keys, targets: distinct(results) };
}

function distinct(targets: readonly Target[]): Target[] {
  return [...new Map(targets.map(({ level, scale }) => [`${level} ${scale}`, { level, scale }])).values()];
}

const known = new WeakMap<Plan, Map<string, Needs>>();

/** A part's inputs stand where its plan says, so parts with one plan that fold alike have the same needs. */
function needsOfPart(params: Params, part: RequestPart): Needs {
  if (!known.has(part.plan)) known.set(part.plan, new Map());
  const byFolding = known.get(part.plan)!;
  const folding = `${part.ciphertexts.length} ${part.layout.pairs?.length} ${part.layout.period}`;
  if (!byFolding.has(folding)) byFolding.set(folding, needsOf(params, part));
  return byFolding.get(folding)!;
}

export function keysOfParts(params: Params, parts: readonly RequestPart[]): KeyId[] {
  return distinctKeys([...new Set(parts.map((part) => needsOfPart(params, part)))].flatMap(({ keys }) => keys));
}

export function targetsOf(params: Params, parts: readonly RequestPart[]): Target[] {
  return distinct(parts.flatMap((part) => needsOfPart(params, part).targets));
}
