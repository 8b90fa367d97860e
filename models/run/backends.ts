// Where a driver's jobs go: encrypted to a worker, or as floats to the simulator.
import type { Target } from '../../he/evaluator.js';
import { MAX_CIPHERTEXTS, type PackedCiphertext } from '../../he/formats/ciphertexts.js';
import type { Owner } from '../../he/formats/owner.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { KeyFolder } from '../../he/keys/key-folder.js';
import type { SimulatedCiphertext } from '../../he/simulator.js';
import { ciphertextDigest } from '../../jobs/outline.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import { isStub, ResidentLost, stubOf } from '../../jobs/residency.js';
import { type CheckedResult, detached, submitJob } from '../../jobs/submit.js';
import type { Assignment, ModelRoute, Residence, Worker } from '../../jobs/worker.js';
import { CiphermaxError } from '../../support/errors.js';
import { forgetPlaces, placeOf, placeResults, residencyFor, type Reuse } from './card-places.js';
import type { DriverFunctions } from './driver-thread.js';
import type { ModelStats } from './conversation.js';
import type { EncoderJob } from './encoder/job.js';
import type { ModelJob } from './job.js';

export interface Dispatch<C> extends Pick<Assignment, 'onProgress' | 'signal'> {
  readonly job: ModelJob | EncoderJob;
  readonly inputs: readonly C[];
  /** The conversation's whole cache, which later jobs will need. */
  readonly held: readonly C[];
  readonly keys: readonly KeyId[];
  /** An estimate, on one core. */
  readonly seconds: number;
  /** What the result's ciphertexts must be. */
  readonly expected: readonly Target[];
  /** Without it, nothing stays on a card. */
  readonly reuse?: Reuse;
}

/** Stages that a conversation will come to, for the card that has its cache, `held`, to prepare. */
export interface Rehearsal<C> extends Pick<Dispatch<C>, 'job' | 'held' | 'keys' | 'signal'> {
  readonly inputs: Target[];
}

export interface Backend<C extends Target> {
  /** A job of several stages takes at most this long by estimate, which is all that a dead worker loses. */
  readonly secondsPerJob: number;
  /** Caches do not travel, and so do not count in the size of a job. */
  readonly keepsCaches?: boolean;
  /** Throws `ResidentLost` if a card no longer has an input that only it had. */
  run(dispatch: Dispatch<C>, stats: ModelStats): Promise<readonly C[]>;
  /** Whether a card will run the jobs of the conversation with this cache. */
  isOnCard?(held: readonly C[]): boolean;
  rehearse?(rehearsal: Rehearsal<C>, stats: ModelStats): Promise<void>;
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

function tally(stats: ModelStats, { jobBytes, resultBytes, report }: CheckedResult): void {
  stats.bytesSent += jobBytes;
  stats.bytesReceived += resultBytes;
  for (const [name, spent] of Object.entries(report.seconds)) stats.seconds[name] = (stats.seconds[name] ?? 0) + spent;
  for (const [name, count] of Object.entries(report.counters)) {
    if (TRAFFIC.includes(name)) stats.card[name] = (stats.card[name] ?? 0) + count;
  }
}

function routeOf(digest: string, held: readonly PackedCiphertext[]): ModelRoute {
  const keeper = held.map(placeOf).find(Boolean)?.keeper;
  return { digest, keeper, held: () => held.filter((ciphertext) => !placeOf(ciphertext)).map(ciphertextDigest) };
}

/** With `residence`, the worker is this client's own, and its card keeps all that it is offered. */
export function workerBackend(
  worker: Worker,
  folder: KeyFolder,
  owner: Owner,
  residence?: Residence,
): Backend<PackedCiphertext> {
  const alone = residence !== undefined;
  const forgotten = residence && new FinalizationRegistry<string>((id) => residence.drop([id]));
  /** The last job's time over its estimate. The next may go to a slower worker, so a fast one makes no job longer. */
  let slowness = 1;

  async function send(dispatch: Dispatch<PackedCiphertext>, stats: ModelStats): Promise<PackedCiphertext[]> {
    const { job: program, inputs, held, keys, expected, reuse, onProgress, signal } = dispatch;
    // An own worker dies only with its client, which has the tokens.
    const residency = reuse && residencyFor(inputs, { ...reuse, checkpoint: reuse.checkpoint && !alone });
    const stubs = expected.map(stubOf);
    // Before the job, so that the card is rid of them too if it fails late.
    residency?.results.forEach((entry, i) => entry && forgotten?.register(stubs[i], entry.id));
    const job = { owner, program, residency, ciphertexts: inputs.filter((input) => !placeOf(input)) };
    checkCiphertexts(Math.max(job.ciphertexts.length, expected.filter((_, i) => !alone || !reuse?.results[i]).length));
    const route = routeOf(program.model, held);
    const model = { ...route, keeper: inputs.map(placeOf).find(Boolean)?.keeper ?? route.keeper };
    const result = await submitJob(worker, folder, { job, keys, expected, model, alone, onProgress, signal });
    tally(stats, result);
    slowness = Math.max(1, (result.report.seconds.evaluate ?? 0) / dispatch.seconds);
    const arrived = result.ciphertexts.map(detached);
    return residency ? placeResults(residency, { inputs, stubs }, arrived, result.kept) : arrived;
  }

  return {
    get secondsPerJob() {
      return alone ? Infinity : SECONDS_PER_JOB / slowness;
    },
    keepsCaches: alone,
    async run(dispatch, stats) {
      try {
        return await send(dispatch, stats);
      } catch (error) {
        if (!(error instanceof ResidentLost)) throw error;
        forgetPlaces([...dispatch.inputs, ...dispatch.held]);
        if (dispatch.inputs.some(isStub)) throw error;
        return send(dispatch, stats);
      }
    },
    isOnCard: (held) => alone || held.some(placeOf),
    async rehearse({ job: program, inputs, held, keys, signal }, stats) {
      const job = { owner, program, rehearsal: inputs, ciphertexts: [] };
      const model = routeOf(program.model, held);
      tally(stats, await submitJob(worker, folder, { job, keys, expected: [], model, alone, signal }));
    },
    release: (ciphertexts) => worker.release?.(ciphertexts.filter((c) => !isStub(c)).map(ciphertextDigest)),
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
