// The side of a pipeline that computes. Nothing that it takes can hold a secret key.
import { randomUUID } from 'node:crypto';
import { answering, checkCount, type Envelope } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Note, PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { checkOwner, type Owner } from '../../he/formats/owner.js';
import { checkTargets } from '../../he/keys/decrypt.js';
import type { KeyFolder } from '../../he/keys/key-folder.js';
import type { KeyId } from '../../he/keys/key-id.js';
import { warnIfInsecure } from '../../support/progress.js';
import type { Listeners } from '../../support/progress.js';
import { needsOf } from '../service/needs.js';
import { loadResult, saveJob } from '../softmax/job-format.js';
import { ciphertextCount } from '../softmax/packing.js';
import type { Task } from '../softmax/programs.js';
import type { JobProgress, Worker } from '../../jobs/worker.js';
import { storageFor, unwrapAll, wrap, type Ciphertext, type Storage } from './ciphertext.js';
import { refreshingTask } from './low-scores.js';
import { bitsOf, partOf, type SoftmaxPlan } from './softmax-plan.js';

export interface Evaluator extends Storage {
  /** The probabilities, in the slots of the scores, at the plan's `levelsLeft`. Low scores are refreshed first. */
  softmax(plan: SoftmaxPlan, scores: readonly Ciphertext[]): Promise<Ciphertext[]>;
  /** Σ p·v over each row, in slot r for row r, one level lower. The values are packed like the scores. */
  weightedSum(
    plan: SoftmaxPlan,
    probabilities: readonly Ciphertext[],
    values: readonly Ciphertext[],
  ): Promise<Ciphertext>;
  close(): Promise<void>;
}

/** An evaluator, and what the floors above need to give it more members. */
export interface EvaluatorAccess {
  readonly evaluator: Evaluator;
  readonly owner: Owner;
  /** Has the worker answer a job, and checks that the result is for that job and these keys. */
  readonly submit: <R extends Pick<Envelope, 'tag' | 'owner'>>(
    seal: (tag: string) => Uint8Array,
    keys: readonly KeyId[],
    open: (bytes: Uint8Array) => R,
    status: 'softmax' | 'program',
  ) => Promise<R>;
}

export function accessEvaluator(worker: Worker, folder: KeyFolder, owner: Owner, options: Listeners): EvaluatorAccess {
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

  const submit: EvaluatorAccess['submit'] = async (seal, ids, open, status) => {
    const tag = randomUUID();
    const keys = offerKeys(folder, owner, ids);
    const onProgress = (progress: JobProgress): void => options.onProgress?.({ ...progress, status });
    const bytes = await worker.evaluate({
      job: seal(tag),
      ...keys,
      onProgress,
      signal: options.signal,
    });
    const result = answering(tag, open(bytes));
    checkOwner('result', result.owner, owner);
    return result;
  };

  async function run(task: Task & { ciphertexts: PackedCiphertext[] }, note: Note): Promise<Ciphertext[]> {
    const { keys, targets } = needsOf(params, task);
    const result = await submit((tag) => saveJob({ ...task, owner, tag }), keys, loadResult, 'softmax');
    checkCount('result', result, note.probabilities ? ciphertextCount(params.slots, task.layout) : 1);
    checkTargets(result.ciphertexts, targets);
    return result.ciphertexts.map((packed) => wrap(owner, packed, note));
  }

  const evaluator: Evaluator = {
    ...storage,
    async softmax(plan, scores) {
      const part = partOf(plan, params);
      const ciphertexts = tableOf('the scores', plan, scores);
      const [{ level, scale }, { input }] = [ciphertexts[0], plan];
      const fits =
        level === input.level ? Math.abs(scale / input.scale - 1) < 2 ** -20 : level > input.level && scale < 2 ** 61;
      const task = fits ? part : await refreshingTask(plan, params, ciphertexts[0], options.signal);
      return run({ ...task, ciphertexts }, { probabilities: true, bits: bitsOf(plan) });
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
  return { evaluator, owner, submit };
}
