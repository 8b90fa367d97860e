// The client's side of a job: scores to a stored job, and a stored result to probabilities.
import { setImmediate as breathe } from 'node:timers/promises';
import { CiphermaxError } from '../he/errors.js';
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import { checkOwner, type Owner } from '../he/formats/owner.js';
import type { KeyFolder } from '../he/keys/key-folder.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import type { Keyring } from '../he/keys/keyring.js';
import type { Params } from '../he/params.js';
import { checkCount, loadResult, saveJob, type Result } from './job-format.js';
import { ciphertextCount, rowLengths, unpack } from './packing.js';
import type { Plan } from './plan.js';
import { rehearse } from './programs.js';
import { groupAlike, packScores, type Part, type Request } from './request.js';
import type { SoftmaxOptions } from './softmax.js';
import type { Assignment } from './worker.js';

/** By plan, and then by the number of inputs. */
const knownKeys = new WeakMap<Plan, (readonly KeyId[] | undefined)[]>();

export function keysOf(params: Params, parts: readonly Part[]): KeyId[] {
  const ids = groupAlike(parts).flatMap(({ part }) => {
    const { plan, ciphertexts } = part;
    if (!knownKeys.has(plan)) knownKeys.set(plan, []);
    return (knownKeys.get(plan)![ciphertexts.length] ??= rehearse(params, part, ciphertexts.length).keys);
  });
  return [...new Map(ids.map((id) => [keyName(id), id])).values()];
}

/** Offers a worker those of some evaluation keys that a folder has. No other file can be read through it. */
export function offerKeys(
  folder: KeyFolder,
  owner: Owner,
  ids: readonly KeyId[],
): Pick<Assignment, 'keys' | 'readKey'> {
  const paths = new Map(ids.map((id) => [keyName(id), folder.evaluationPath(owner, keyName(id))]));
  return {
    keys: [...paths]
      .map(([name, path]) => ({ name, digest: folder.digest(path) ?? '' }))
      .filter(({ digest }) => digest),
    readKey: async ({ name }) => {
      if (!paths.has(name))
        throw new CiphermaxError('BAD_RESULT', 'The worker asked for a key that is not its to have.');
      return folder.load(paths.get(name)!, (bytes) => bytes);
    },
  };
}

const emitted = new Set<string>();

/** A program that does not listen for progress is warned through Node, once for each message. */
export function warn(message: string, onProgress?: SoftmaxOptions['onProgress']): void {
  if (onProgress) return onProgress({ status: 'warning', message });
  if (!emitted.has(message)) process.emitWarning(message, 'CiphermaxWarning');
  emitted.add(message);
}

export function warnIfInsecure({ name, insecure }: Params, onProgress?: SoftmaxOptions['onProgress']): void {
  if (insecure) warn(`The parameters "${name}" are a toy for tests, and protect nothing.`, onProgress);
}

export function resultFor(tag: string, bytes: Uint8Array): Result {
  const result = loadResult(bytes);
  if (result.tag !== tag) throw new CiphermaxError('BAD_RESULT', 'The worker answered another job. Try again.');
  return result;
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
