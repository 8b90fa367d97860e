// The side of a pipeline that computes. Nothing that it takes can hold a secret key.
import { randomUUID } from 'node:crypto';
import { answering, checkCount } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Note, PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { checkOwner, type Owner } from '../../he/formats/owner.js';
import { checkTargets } from '../../he/keys/decrypt.js';
import type { KeyFolder } from '../../he/keys/key-folder.js';
import { warnIfInsecure } from '../../support/progress.js';
import type { Listeners } from '../../support/progress.js';
import { resultTargets } from '../service/results.js';
import { loadResult, saveJob } from '../softmax/job-format.js';
import { ciphertextCount } from '../softmax/packing.js';
import { dryRunTask, type Task } from '../softmax/programs.js';
import type { JobProgress, Worker } from '../../jobs/worker.js';
import { storageFor, unwrapAll, wrap, type Ciphertext, type Storage } from './ciphertext.js';
import { bitsOf, partOf, type SoftmaxPlan } from './softmax-plan.js';

export interface Evaluator extends Storage {
  /** The probabilities, in the slots of the scores, at the plan's `levelsLeft`. */
  softmax(plan: SoftmaxPlan, scores: readonly Ciphertext[]): Promise<Ciphertext[]>;
  /** Σ p·v over each row, in slot r for row r, one level lower. The values are packed like the scores. */
  weightedSum(
    plan: SoftmaxPlan,
    probabilities: readonly Ciphertext[],
    values: readonly Ciphertext[],
  ): Promise<Ciphertext>;
  close(): Promise<void>;
}

export function evaluatorOver(worker: Worker, folder: KeyFolder, owner: Owner, options: Listeners): Evaluator {
  const { params } = owner;
  const storage = storageFor(owner);
  warnIfInsecure(params, options.onProgress);

  function tableOf(name: string, plan: SoftmaxPlan, list: readonly Ciphertext[]): PackedCiphertext[] {
    const packed = unwrapAll(owner, list);
    if (packed.length !== plan.ciphertexts) throw badArgument(name, `${plan.ciphertexts} ciphertexts`, packed.length);
    if (packed.some(({ level, scale }) => level !== packed[0].level || scale !== packed[0].scale)) {
      throw badArgument(name, 'at one level and scale', 'several');
    }
    return packed;
  }

  async function run(task: Task & { ciphertexts: PackedCiphertext[] }, note: Note): Promise<Ciphertext[]> {
    const tag = randomUUID();
    const keys = offerKeys(folder, owner, dryRunTask(params, task).keys);
    const onProgress = (progress: JobProgress): void => options.onProgress?.({ ...progress, status: 'softmax' });
    const bytes = await worker.evaluate({
      job: saveJob({ ...task, owner, tag }),
      ...keys,
      onProgress,
      signal: options.signal,
    });
    const result = answering(tag, loadResult(bytes));
    checkOwner('result', result.owner, owner);
    checkCount('result', result, note.probabilities ? ciphertextCount(params.slots, task.layout) : 1);
    checkTargets(result.ciphertexts, resultTargets(params, task));
    return result.ciphertexts.map((packed) => wrap(owner, packed, note));
  }

  return {
    ...storage,
    async softmax(plan, scores) {
      const part = partOf(plan, params);
      const ciphertexts = tableOf('the scores', plan, scores);
      const [{ level, scale }, { input }] = [ciphertexts[0], plan];
      const fits =
        level === input.level ? Math.abs(scale / input.scale - 1) < 2 ** -20 : level > input.level && scale < 2 ** 61;
      if (fits) return run({ ...part, ciphertexts }, { probabilities: true, bits: bitsOf(plan) });
      throw new CiphermaxError(
        'BAD_ARGUMENT',
        `The scores are at level ${level} and scale ${scale}. This plan takes them at level ${input.level} and scale ` +
          `${input.scale}, or at a higher level and a scale up to 2^60. Encrypt them at \`plan.input\`.`,
      );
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
      return (await run({ program: { name: 'weighted-sum' }, layout, ciphertexts }, { bits: bitsOf(plan) }))[0];
    },
    async close() {
      storage.close();
      await worker.close();
    },
  };
}
