// The side of a pipeline that computes. Nothing that it takes can hold a secret key.
import type { Owner } from '../he/formats/owner.js';
import type { KeyFolder } from '../he/keys/key-folder.js';
import { submitJob, type CheckedResult, type JobOrder } from '../jobs/submit.js';
import type { JobProgress, Worker } from '../jobs/worker.js';
import { warnIfInsecure, type Listeners } from '../support/progress.js';
import { storageFor, type Storage } from './ciphertext.js';

export interface BaseEvaluator extends Storage {
  close(): Promise<void>;
}

/** An evaluator, and what the floors above need to give it more members. */
export interface EvaluatorAccess {
  readonly evaluator: BaseEvaluator;
  readonly owner: Owner;
  /** `status` names the job's progress. */
  readonly submit: (order: JobOrder, status: 'softmax' | 'program') => Promise<CheckedResult>;
}

export function accessEvaluator(worker: Worker, folder: KeyFolder, owner: Owner, options: Listeners): EvaluatorAccess {
  const { params } = owner;
  const storage = storageFor(owner);
  warnIfInsecure(params, options.onProgress);

  const submit: EvaluatorAccess['submit'] = (order, status) => {
    const onProgress = (progress: JobProgress): void => options.onProgress?.({ ...progress, status });
    return submitJob(worker, folder, { ...order, onProgress, signal: options.signal });
  };

  const evaluator: BaseEvaluator = {
    ...storage,
    async close() {
      storage.close();
      await worker.close();
    },
  };
  return { evaluator, owner, submit };
}
