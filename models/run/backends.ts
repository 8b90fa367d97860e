// Where a client's jobs go: encrypted to a worker, or as floats to the simulator.
import { randomUUID } from 'node:crypto';
import { blameOnWorker } from '../../attention/service/results.js';
import type { Target } from '../../he/evaluator.js';
import { MAX_CIPHERTEXTS, type PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { checkOwner } from '../../he/formats/owner.js';
import { checkTargets } from '../../he/keys/decrypt.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { Simulator, type SimulatedCiphertext } from '../../he/simulator.js';
import { answering, checkCount, openResult, sealJob } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { ciphertextDigest } from '../../jobs/outline.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import type { Assignment, Worker } from '../../jobs/worker.js';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import type { ClientFunctions } from './client-thread.js';
import type { LlamaStats } from './conversation.js';
import type { ModelJob } from './job.js';

export interface Dispatch<C> extends Pick<Assignment, 'onProgress' | 'signal'> {
  readonly job: ModelJob;
  readonly inputs: readonly C[];
  /** The conversation's whole cache, which later jobs will need. */
  readonly held: readonly C[];
  readonly keys: readonly KeyId[];
  /** An estimate, on one core. */
  readonly seconds: number;
  /** What the result's ciphertexts must be. */
  readonly expected: readonly Target[];
}

export interface Backend<C extends Target> {
  readonly params: Params;
  readonly simulated: boolean;
  /** A job of several stages takes at most this long by estimate, which is all that a dead worker loses. */
  readonly secondsPerJob: number;
  makeKeys(ids: readonly KeyId[], listeners: Listeners): Promise<void>;
  encrypt(slots: Float64Array, target: Target): C;
  decrypt(ciphertext: C): Float64Array;
  run(dispatch: Dispatch<C>, stats: LlamaStats): Promise<readonly C[]>;
  /** Says that no later job should need these. */
  release(ciphertexts: readonly C[]): void;
  close(): Promise<void>;
}

/** A copy, so that a cache's ciphertext does not keep its whole result alive. */
const owned = (c: PackedCiphertext): PackedCiphertext => ({ ...c, c0: new Uint8Array(c.c0), c1: new Uint8Array(c.c1) });

const SECONDS_PER_JOB = 60;

function checkCiphertexts(count: number): void {
  if (count <= MAX_CIPHERTEXTS) return;
  const cause = `A layer needs ${count} ciphertexts, and a job takes ${MAX_CIPHERTEXTS}`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text, or run fewer prompts together.`);
}

export function workerBackend(keyring: Keyring, worker: Worker): Backend<PackedCiphertext> {
  const { owner, folder } = keyring;
  /** The last job's time over its estimate. The next may go to a slower worker, so a fast one makes no job longer. */
  let slowness = 1;
  return {
    params: owner.params,
    simulated: false,
    get secondsPerJob() {
      return SECONDS_PER_JOB / slowness;
    },
    async makeKeys(ids, { onProgress, signal }) {
      await keyring.addKeys(ids, { onFraction: (fraction) => onProgress?.({ status: 'keys', fraction }), signal });
    },
    encrypt: (slots, target) => keyring.encryptor.encrypt(slots, target),
    decrypt: (ciphertext) => keyring.decryptor.decrypt(ciphertext),
    async run({ job: program, inputs, held, keys, seconds, expected, onProgress, signal }, stats) {
      checkCiphertexts(Math.max(inputs.length, expected.length));
      const tag = randomUUID();
      const job = sealJob({ owner, tag, program, ciphertexts: inputs });
      stats.bytesSent += job.length;
      const model = { digest: program.model, held: () => held.map(ciphertextDigest) };
      const assignment = { job, model, ...offerKeys(folder, owner, keys), onProgress, signal };
      const bytes = await worker.evaluate(assignment).catch(blameOnWorker);
      stats.bytesReceived += bytes.length;
      const result = answering(tag, openResult(bytes));
      checkOwner('result', result.owner, owner);
      checkCount('result', result, expected.length);
      result.ciphertexts.forEach((ciphertext, i) => checkTargets([ciphertext], [expected[i]]));
      for (const [name, spent] of Object.entries(result.report.seconds)) {
        stats.seconds[name] = (stats.seconds[name] ?? 0) + spent;
      }
      slowness = Math.max(1, (result.report.seconds.evaluate ?? 0) / seconds);
      return result.ciphertexts.map(owned);
    },
    release: (ciphertexts) => worker.release?.(ciphertexts.map(ciphertextDigest)),
    async close() {
      keyring.close();
      await worker.close();
    },
  };
}

export function simulatedBackend(params: Params, thread: RemoteCalls<ClientFunctions>): Backend<SimulatedCiphertext> {
  const simulator = new Simulator(params);
  return {
    params,
    simulated: true,
    // A stage at a time, for the sake of progress and of aborting.
    secondsPerJob: 0,
    makeKeys: async () => undefined,
    encrypt: (slots, target) => simulator.encode(() => slots, target, 1),
    decrypt: (ciphertext) => simulator.decode(ciphertext)[0],
    run: ({ job, inputs, signal }) => thread.call('simulate', [job, inputs], signal),
    release: () => undefined,
    close: async () => undefined,
  };
}
