// What a client and an evaluator do with a softmax's plan.
import { unwrapAll, wrap, type Ciphertext } from '../../client/ciphertext.js';
import type { ClientAccess } from '../../client/client.js';
import type { EvaluatorAccess } from '../../client/evaluator.js';
import type { Target } from '../../he/evaluator.js';
import type { Note, PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { checkOptionNames } from '../../support/options.js';
import { warn, type Listeners } from '../../support/progress.js';
import { keysOfParts, needsOf } from '../service/needs.js';
import { envelopeOf } from '../softmax/job-format.js';
import { ciphertextCount } from '../softmax/packing.js';
import { dryRunTask, type SoftmaxTask } from '../softmax/programs.js';
import { refreshingKeys, refreshingTask } from './low-scores.js';
import { partOf, requestOf, type SoftmaxPlan } from './softmax-plan.js';

export interface KeyOptions {
  /** With `false`, a softmax gets no keys to refresh scores that come at a low level. They are most of its keys. */
  readonly refresh?: boolean;
}

export interface SoftmaxEvaluator {
  /** The probabilities, in the slots of the scores, at the plan's `levelsLeft`. Low scores are refreshed first. */
  softmax(plan: SoftmaxPlan, scores: readonly Ciphertext[]): Promise<Ciphertext[]>;
  /** Σ p·v over each row, in slot r for row r, one level lower. The values are packed like the scores. */
  weightedSum(
    plan: SoftmaxPlan,
    probabilities: readonly Ciphertext[],
    values: readonly Ciphertext[],
  ): Promise<Ciphertext>;
}

/** Adds the evaluation keys for this plan, and for a weighted sum of its result. */
export async function makeSoftmaxKeys(
  { owner: { params }, keyring, addKeys }: ClientAccess,
  plan: SoftmaxPlan,
  wishes: KeyOptions,
  { onProgress, signal }: Listeners,
): Promise<void> {
  checkOptionNames('makeKeys', wishes, onProgress);
  const part = partOf(plan, params);
  const ciphertexts = Array(2).fill({ level: plan.levelsLeft, scale: params.scale });
  const sum = { program: { name: 'weighted-sum' }, layout: part.layout, ciphertexts } as const;
  const ids = [...keysOfParts(params, [part]), ...(plan.levelsLeft > 0 ? dryRunTask(params, sum).keys : [])];
  await addKeys(ids);
  // All else works without the further keys, so a folder that cannot get them is no failure.
  if (wishes?.refresh === false || !keyring().hasSecret) return;
  await addKeys(await refreshingKeys(plan, params, signal)).catch((error: unknown) => {
    if (!(error instanceof CiphermaxError) || !['OUT_OF_DISK', 'OUT_OF_MEMORY'].includes(error.code)) throw error;
    warn(`The keys for scores at a low level were not made. ${error.message}`, onProgress);
  });
}

/** Whether a circuit takes these scores as they are. A spare level can bring any scale to its own. */
function fits({ level, scale }: Target, input: Target): boolean {
  if (level === input.level) return Math.abs(scale / input.scale - 1) < 2 ** -20;
  return level > input.level && scale < 2 ** 61;
}

export function softmaxEvaluator({ owner, submit }: EvaluatorAccess, options: Listeners): SoftmaxEvaluator {
  const { params } = owner;

  function tableOf(name: string, plan: SoftmaxPlan, list: readonly Ciphertext[]): PackedCiphertext[] {
    const packed = unwrapAll(owner, list);
    if (packed.length !== plan.ciphertexts) throw badArgument(name, `${plan.ciphertexts} ciphertexts`, packed.length);
    if (packed.some(({ level, scale }) => level !== packed[0].level || scale !== packed[0].scale)) {
      throw badArgument(name, 'at one level and scale', 'several');
    }
    return packed;
  }

  async function run(task: SoftmaxTask & { ciphertexts: PackedCiphertext[] }, note: Note): Promise<Ciphertext[]> {
    const { keys, targets } = needsOf(params, task);
    const count = note.probabilities ? ciphertextCount(params.slots, task.layout) : 1;
    const expected = Array<Target[]>(count).fill(targets);
    const result = await submit({ job: envelopeOf({ ...task, owner }), keys, expected }, 'softmax');
    return result.ciphertexts.map((packed) => wrap(owner, packed, note));
  }

  return {
    async softmax(plan, scores) {
      const part = partOf(plan, params);
      const ciphertexts = tableOf('the scores', plan, scores);
      const [first] = ciphertexts;
      const task = fits(first, plan.input) ? part : await refreshingTask(plan, params, first, options);
      return run({ ...task, ciphertexts }, { probabilities: true, bits: requestOf(plan).bits });
    },
    async weightedSum(plan, probabilities, values) {
      const { layout } = partOf(plan, params);
      const ciphertexts = [
        ...tableOf('the probabilities', plan, probabilities),
        ...tableOf('the values', plan, values),
      ];
      if (ciphertexts.some(({ level }) => level < 1)) {
        throw new CiphermaxError(
          'BAD_ARGUMENT',
          'A product takes a level. Plan with `levelsLeft`, and encrypt at that level.',
        );
      }
      return (await run({ program: { name: 'weighted-sum' }, layout, ciphertexts }, { bits: requestOf(plan).bits }))[0];
    },
  };
}
