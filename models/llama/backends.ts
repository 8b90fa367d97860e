// Where a client's jobs go: encrypted to a worker, or as floats to the simulator.
import { randomUUID } from 'node:crypto';
import { blameOnWorker } from '../../attention/service/results.js';
import type { Target } from '../../he/evaluator.js';
import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { checkOwner } from '../../he/formats/owner.js';
import { checkTargets } from '../../he/keys/decrypt.js';
import { keyName, type KeyId } from '../../he/keys/key-id.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { Simulator, type SimulatedCiphertext } from '../../he/simulator.js';
import { answering, checkCount, openResult, sealJob } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import type { Assignment, Worker } from '../../jobs/worker.js';
import type { Listeners } from '../../support/progress.js';
import type { ClientFunctions } from './client-thread.js';
import type { LlamaStats } from './conversation.js';
import type { ModelJob } from './job.js';

export interface Dispatch<C> extends Pick<Assignment, 'onProgress' | 'signal'> {
  readonly job: ModelJob;
  readonly inputs: readonly C[];
  readonly keys: readonly KeyId[];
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
  close(): Promise<void>;
}

export const distinctKeys = (ids: readonly KeyId[]): KeyId[] => [
  ...new Map(ids.map((id) => [keyName(id), id])).values(),
];

/** A copy, so that a cache's ciphertext does not keep its whole result alive. */
const owned = (c: PackedCiphertext): PackedCiphertext => ({ ...c, c0: new Uint8Array(c.c0), c1: new Uint8Array(c.c1) });

export function workerBackend(keyring: Keyring, worker: Worker): Backend<PackedCiphertext> {
  const { owner, folder } = keyring;
  return {
    params: owner.params,
    simulated: false,
    secondsPerJob: 60,
    async makeKeys(ids, { onProgress, signal }) {
      await keyring.addKeys(ids, { onFraction: (fraction) => onProgress?.({ status: 'keys', fraction }), signal });
    },
    encrypt: (slots, target) => keyring.encryptor.encrypt(slots, target),
    decrypt: (ciphertext) => keyring.decryptor.decrypt(ciphertext),
    async run({ job: program, inputs, keys, expected, onProgress, signal }, stats) {
      const tag = randomUUID();
      const job = sealJob({ owner, tag, program, ciphertexts: inputs });
      stats.bytesSent += job.length;
      const assignment = { job, ...offerKeys(folder, owner, keys), onProgress, signal };
      const bytes = await worker.evaluate(assignment).catch(blameOnWorker);
      stats.bytesReceived += bytes.length;
      const result = answering(tag, openResult(bytes));
      checkOwner('result', result.owner, owner);
      checkCount('result', result, expected.length);
      result.ciphertexts.forEach((ciphertext, i) => checkTargets([ciphertext], [expected[i]]));
      for (const [name, seconds] of Object.entries(result.report.seconds)) {
        stats.seconds[name] = (stats.seconds[name] ?? 0) + seconds;
      }
      return result.ciphertexts.map(owned);
    },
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
    close: async () => undefined,
  };
}
