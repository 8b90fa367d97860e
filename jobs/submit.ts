// The one way to have a worker answer a job. No result is handed on, or decrypted, unless it has the form that is due.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { Target } from '../he/evaluator.js';
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import { ownerHeader } from '../he/formats/owner.js';
import { badResult, checkTargets } from '../he/keys/decrypt.js';
import type { KeyFolder } from '../he/keys/key-folder.js';
import type { KeyId } from '../he/keys/key-id.js';
import { CiphermaxError } from '../support/errors.js';
import { blameOnWorker } from './blame.js';
import { openResult, sealJob, type JobEnvelope, type Report, type ResultEnvelope } from './envelope.js';
import { offerKeys } from './offer-keys.js';
import { type Kept, ResidentLost, resultTravels } from './residency.js';
import type { Assignment, Worker } from './worker.js';

export interface JobOrder extends Pick<Assignment, 'model' | 'alone' | 'onProgress' | 'signal'> {
  readonly job: Omit<JobEnvelope, 'tag'>;
  /** Every evaluation key that the job uses. */
  readonly keys: readonly KeyId[];
  /** For each ciphertext of the result, the level and scale at which the circuit ends, or those at which it may. */
  readonly expected: readonly (Target | readonly Target[])[];
}

export interface CheckedResult {
  /** Views of the result's bytes. Those that only stayed on a card are left out. */
  readonly ciphertexts: readonly PackedCiphertext[];
  readonly kept?: Kept;
  readonly report: Report;
  readonly jobBytes: number;
  readonly resultBytes: number;
}

type DueResult = Pick<JobEnvelope, 'tag' | 'owner' | 'residency'> & Pick<JobOrder, 'expected'>;

/** `folder` has the evaluation keys, and need hold no secret key. Whatever is wrong with a result is a `BAD_RESULT`. */
export async function submitJob(
  worker: Worker,
  folder: KeyFolder,
  { job, keys, expected, ...watching }: JobOrder,
): Promise<CheckedResult> {
  const tag = randomUUID();
  const assignment = { job: sealJob({ ...job, tag }), ...offerKeys(folder, job.owner, keys), ...watching };
  // Not awaited here, so that the job's ciphertexts need not outlive their sealed copy.
  return awaitResult(worker, assignment, { tag, owner: job.owner, residency: job.residency, expected }).catch(
    blameOnWorker,
  );
}

/** A copy, for a ciphertext that should not keep its whole result alive. */
export function detached(ciphertext: PackedCiphertext): PackedCiphertext {
  return { ...ciphertext, c0: new Uint8Array(ciphertext.c0), c1: new Uint8Array(ciphertext.c1) };
}

async function awaitResult(worker: Worker, assignment: Assignment, due: DueResult): Promise<CheckedResult> {
  // The worker may take the memory over.
  const jobBytes = assignment.job.length;
  const bytes = await worker.evaluate(assignment);
  const result = readResult(bytes);
  checkResult(result, due);
  const { ciphertexts, kept, report } = result;
  return { ciphertexts, kept, report, jobBytes, resultBytes: bytes.length };
}

function readResult(bytes: Uint8Array): ResultEnvelope {
  try {
    return openResult(bytes);
  } catch (error) {
    if (!(error instanceof CiphermaxError)) throw error;
    // Its remedy is one for a file.
    const [cause] = error.message.split('. ');
    throw badResult(`${cause}.`);
  }
}

function checkResult(result: ResultEnvelope, { tag, owner, residency, expected: all }: DueResult): void {
  const { ciphertexts } = result;
  if (result.tag !== tag) throw badResult('The worker answered another job.');
  if (!isDeepStrictEqual(ownerHeader(result.owner), ownerHeader(owner))) {
    throw badResult('The worker answered with ciphertexts of other keys.');
  }
  if (result.lost && residency?.inputs.some((entry) => entry?.travels === false)) throw new ResidentLost();
  const kept = new Set(result.kept?.ids);
  const expected = all.filter((_, i) => resultTravels(residency?.results[i], kept));
  if (ciphertexts.length !== expected.length) {
    throw badResult(`The worker answered with ${ciphertexts.length} ciphertexts for ${expected.length}.`);
  }
  for (const [i, ciphertext] of ciphertexts.entries()) checkTargets([ciphertext], [expected[i]].flat());
}
