// Where a driver's jobs go: encrypted to a worker, or as floats to the simulator.
import type { Target } from '../../he/evaluator.js';
import { MAX_CIPHERTEXTS, type PackedCiphertext } from '../../he/formats/ciphertexts.js';
import type { Owner } from '../../he/formats/owner.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { KeyFolder } from '../../he/keys/key-folder.js';
import type { SimulatedCiphertext } from '../../he/simulator.js';
import { ciphertextDigest } from '../../jobs/outline.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import { detached, submitJob } from '../../jobs/submit.js';
import type { Assignment, Worker } from '../../jobs/worker.js';
import { CiphermaxError } from '../../support/errors.js';
import type { DriverFunctions } from './driver-thread.js';
import type { ModelStats } from './conversation.js';
import type { EncoderJob } from './encoder/job.js';
import type { ModelJob } from './job.js';

export interface Dispatch<C> extends Pick<Assignment, 'residents' | 'onProgress' | 'signal'> {
  readonly job: ModelJob | EncoderJob;
  readonly inputs: readonly C[];
  /** The conversation's whole cache, which later jobs will need. */
  readonly held: readonly C[];
  readonly keys: readonly KeyId[];
  /** An estimate, on one core. */
  readonly seconds: number;
  /** What the result's ciphertexts must be. */
  readonly expected: readonly Target[];
  /** For each of those, whether it is part of a cache, which only later jobs read. */
  readonly caches: readonly boolean[];
}

export interface Backend<C extends Target> {
  /** A job of several stages takes at most this long by estimate, which is all that a dead worker loses. */
  readonly secondsPerJob: number;
  /** Caches do not travel, and so do not count in the size of a job. */
  readonly keepsCaches?: boolean;
  run(dispatch: Dispatch<C>, stats: ModelStats): Promise<readonly C[]>;
  /** Says that no later job should need these. */
  release(ciphertexts: readonly C[]): void;
  close(): Promise<void>;
}

const SECONDS_PER_JOB = 60;
const TRAFFIC = ['launches', 'replayedLaunches', 'bytesToDevice', 'argumentBytes', 'bytesToHost'];

function checkCiphertexts(count: number): void {
  if (count <= MAX_CIPHERTEXTS) return;
  const cause = `A layer needs ${count} ciphertexts, and a job takes ${MAX_CIPHERTEXTS}`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text, or run fewer prompts together.`);
}

export function workerBackend(worker: Worker, folder: KeyFolder, owner: Owner): Backend<PackedCiphertext> {
  /** The last job's time over its estimate. The next may go to a slower worker, so a fast one makes no job longer. */
  let slowness = 1;
  return {
    get secondsPerJob() {
      return SECONDS_PER_JOB / slowness;
    },
    async run({ job: program, inputs, held, keys, seconds, expected, residents, onProgress, signal }, stats) {
      checkCiphertexts(Math.max(inputs.length, expected.length));
      const job = { owner, program, ciphertexts: inputs };
      const model = { digest: program.model, held: () => held.map(ciphertextDigest) };
      const result = await submitJob(worker, folder, { job, keys, expected, model, residents, onProgress, signal });
      stats.bytesSent += result.jobBytes;
      stats.bytesReceived += result.resultBytes;
      for (const [name, spent] of Object.entries(result.report.seconds)) {
        stats.seconds[name] = (stats.seconds[name] ?? 0) + spent;
      }
      for (const [name, count] of Object.entries(result.report.counters)) {
        if (TRAFFIC.includes(name)) stats.card[name] = (stats.card[name] ?? 0) + count;
      }
      slowness = Math.max(1, (result.report.seconds.evaluate ?? 0) / seconds);
      return result.ciphertexts.map(detached);
    },
    release: (ciphertexts) => worker.release?.(ciphertexts.map(ciphertextDigest)),
    close: () => worker.close(),
  };
}

export function simulatedBackend(thread: RemoteCalls<DriverFunctions>): Backend<SimulatedCiphertext> {
  return {
    // A stage at a time, for the sake of progress and of aborting.
    secondsPerJob: 0,
    run: ({ job, inputs, signal }) => thread.call('simulate', [job, inputs], signal),
    release: () => undefined,
    close: async () => undefined,
  };
}
