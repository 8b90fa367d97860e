// The client's side of a job: scores to a stored job, and a stored result to probabilities.
import { setImmediate as breathe } from 'node:timers/promises';
import { checkCount } from '../../jobs/envelope.js';
import type { Target } from '../../he/evaluator.js';
import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { checkOwner } from '../../he/formats/owner.js';
import { checkTargets, decryptRounded } from '../../he/keys/decrypt.js';
import type { Keyring } from '../../he/keys/keyring.js';
import { saveJob, type Job, type ResultRows } from '../softmax/job-format.js';
import { ciphertextCount, unpackSlots } from '../softmax/packing.js';
import { packScores, type RequestPart, type Request } from './request.js';
import { checkRowSums, plausibleTargets } from './results.js';

export async function encryptedJob(keyring: Keyring, request: Request, part: RequestPart): Promise<Omit<Job, 'tag'>> {
  const { owner, encryptor } = keyring;
  const ciphertexts: PackedCiphertext[] = [];
  for (const [index, target] of part.ciphertexts.entries()) {
    await breathe();
    request.signal?.throwIfAborted();
    ciphertexts.push(encryptor.encrypt(packScores(owner.params, request, part, index), target));
  }
  return { owner, layout: part.layout, program: part.program, ciphertexts };
}

/** As a file stores it. */
export async function encryptPart(
  keyring: Keyring,
  request: Request,
  part: RequestPart,
  tag: string,
): Promise<Uint8Array> {
  return saveJob({ ...(await encryptedJob(keyring, request, part)), tag });
}

export interface Expectation {
  /** Where the circuit ends, if that is known. */
  readonly targets?: readonly Target[];
  /** The accuracy that was asked for. */
  readonly bits?: number;
  readonly signal?: AbortSignal;
}

/** For a result that was stored in a file. */
export async function decryptRows(
  keyring: Keyring,
  result: ResultRows,
  expected: Expectation = {},
): Promise<Float64Array> {
  const { layout, ciphertexts } = result;
  const { params } = keyring.owner;
  checkOwner('result', result.owner, keyring.owner);
  checkCount('result', result, ciphertextCount(params.slots, layout));
  checkTargets(ciphertexts, expected.targets ?? plausibleTargets(params, ciphertexts));
  return decryptCheckedRows(keyring, result, expected);
}

export async function decryptCheckedRows(
  keyring: Keyring,
  result: Pick<ResultRows, 'layout' | 'ciphertexts'>,
  expected: Omit<Expectation, 'targets'>,
): Promise<Float64Array> {
  const rows = await decryptUncheckedRows(keyring, result, expected);
  checkRowSums(result.layout, rows);
  return rows;
}

/** Rounded probabilities. Masked places are exactly zero. */
export async function decryptUncheckedRows(
  keyring: Keyring,
  { layout, ciphertexts }: Pick<ResultRows, 'layout' | 'ciphertexts'>,
  { bits, signal }: Omit<Expectation, 'targets'>,
): Promise<Float64Array> {
  const { params } = keyring.owner;
  const rows = new Float64Array(layout.rows * layout.dim);
  for (const [index, ciphertext] of ciphertexts.entries()) {
    await breathe();
    signal?.throwIfAborted();
    unpackSlots(layout, index, decryptRounded(params, keyring.decryptor, ciphertext, bits), rows);
  }
  return rows;
}
