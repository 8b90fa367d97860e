// The side of a pipeline that computes. Nothing that it takes can hold a secret key.
import { randomUUID } from 'node:crypto';
import { checkOwner, type Owner } from '../he/formats/owner.js';
import type { KeyFolder } from '../he/keys/key-folder.js';
import type { KeyId } from '../he/keys/key-id.js';
import { answering, type Envelope } from '../jobs/envelope.js';
import { offerKeys } from '../jobs/offer-keys.js';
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

  const evaluator: BaseEvaluator = {
    ...storage,
    async close() {
      storage.close();
      await worker.close();
    },
  };
  return { evaluator, owner, submit };
}
