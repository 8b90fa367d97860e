// The client's side of a job: scores to a stored job, and a stored result to probabilities.
import { setImmediate as breathe } from 'node:timers/promises';
import { checkCount } from '../../jobs/envelope.js';
import { CiphermaxError } from '../../support/errors.js';
import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { checkOwner } from '../../he/formats/owner.js';
import { keyName, type KeyId } from '../../he/keys/key-id.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { saveJob, type Result } from '../softmax/job-format.js';
import { ciphertextCount, rowLengths, unpack } from '../softmax/packing.js';
import type { Plan } from '../softmax/plan.js';
import { dryRunTask } from '../softmax/programs.js';
import { groupAlike, packScores, type Part, type Request } from './request.js';

/** By plan, and then by the number of inputs. */
const knownKeys = new WeakMap<Plan, (readonly KeyId[] | undefined)[]>();

export function keysOf(params: Params, parts: readonly Part[]): KeyId[] {
  const ids = groupAlike(parts).flatMap(({ part }) => {
    const { plan, ciphertexts } = part;
    if (!knownKeys.has(plan)) knownKeys.set(plan, []);
    return (knownKeys.get(plan)![ciphertexts.length] ??= dryRunTask(params, part, ciphertexts.length).keys);
  });
  return [...new Map(ids.map((id) => [keyName(id), id])).values()];
}

export async function encryptPart(keyring: Keyring, request: Request, part: Part, tag: string): Promise<Uint8Array> {
  const { owner, encryptor } = keyring;
  const ciphertexts: PackedCiphertext[] = [];
  for (const [index, target] of part.ciphertexts.entries()) {
    await breathe();
    request.signal?.throwIfAborted();
    ciphertexts.push(encryptor.encrypt(packScores(owner.params, request, part, index), target));
  }
  return saveJob({ owner, tag, layout: part.layout, program: part.program, ciphertexts });
}

/** Masked places are exactly zero. */
export async function decryptRows(keyring: Keyring, result: Result, signal?: AbortSignal): Promise<Float64Array> {
  const { layout } = result;
  checkOwner('result', result.owner, keyring.owner);
  checkCount('result', result, ciphertextCount(keyring.owner.params.slots, layout));
  const rows = new Float64Array(layout.rows * layout.dim);
  for (const [index, ciphertext] of result.ciphertexts.entries()) {
    await breathe();
    signal?.throwIfAborted();
    unpack(layout, index, keyring.decryptor.decrypt(ciphertext), rows);
  }
  checkRowSums(result, rows);
  return rows;
}

/** Catches a faulty device or an overflow, which leave noise in every slot. It is no defence against a cheating worker. */
function checkRowSums({ layout }: Result, rows: Float64Array): void {
  const lengths = rowLengths(layout);
  for (let row = 0; row < layout.rows; row++) {
    let sum = 0;
    for (let i = row * layout.dim; i < (row + 1) * layout.dim; i++) sum += rows[i] > -0.5 ? rows[i] : NaN;
    if (lengths[row] === 0 || Math.abs(sum - 1) < 0.5) continue;
    throw new CiphermaxError(
      'BAD_RESULT',
      'The decrypted rows are not probabilities, so the evaluation went wrong. Check the worker with `ciphermax doctor`.',
    );
  }
}
