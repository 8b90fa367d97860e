// The side of local-worker.ts that runs on the evaluating thread.
import { parentPort, workerData } from 'node:worker_threads';
import { paramsNamed } from '../he/params.js';
import type { ProgramTable } from './program.js';
import { beat, rest } from './pulse.js';
import { JobRunner } from './runner.js';
import {
  failureOf,
  transferOf,
  type Failure,
  type FromThread,
  type ThreadSetup,
  type ToThread,
} from './thread-messages.js';
import type { JobProgress, KeyReference } from './worker.js';

/** Each message wakes the other thread, and a hundred of them are felt in a short job. */
const PROGRESS_MS = 25;

/** `programsFor` gets what the worker was opened with as `served`. */
export function serveOnThread<Served>(programsFor: (served: Served | undefined) => ProgramTable): void {
  const port = parentPort!;
  const { options, params, abort, pulse, served } = workerData as ThreadSetup;
  const warnings: string[] = [];
  const onWarning = (message: string): void => void warnings.push(message);
  const runner = new JobRunner(programsFor(served as Served), { ...options, onWarning });
  const send = (message: FromThread, bytes?: Uint8Array): void => port.postMessage(message, transferOf(bytes));
  let receiveKey: (bytes?: Uint8Array) => void;
  let reported = { round: -1, at: 0 };

  function onProgress(progress: JobProgress): void {
    const { round, fraction } = progress;
    const at = performance.now();
    if (round === reported.round && at - reported.at < PROGRESS_MS && fraction < 1) return;
    reported = { round, at };
    send({ type: 'progress', progress });
  }

  function checkAbort(): void {
    beat(pulse);
    if (Atomics.load(abort, 0) !== 0) throw new Error('The job was stopped.');
  }

  async function readKey(key: KeyReference): Promise<Uint8Array> {
    checkAbort();
    rest(pulse);
    send({ type: 'needKey', key });
    const bytes = await new Promise<Uint8Array | undefined>((resolve) => (receiveKey = resolve));
    beat(pulse);
    if (!bytes) throw new Error('A key could not be read.');
    return bytes;
  }

  /** After some faults NVIDIA's driver serves this process no more, and each further try would cost a job an attempt. */
  function diagnose(error: unknown): Failure {
    const failure = failureOf(error);
    if (failure.code !== 'DEVICE_FAILED') return failure;
    try {
      beat(pulse);
      runner.open(paramsNamed(params));
      return failure;
    } catch (again) {
      return { ...failure, deviceGone: failureOf(again).code === 'DEVICE_FAILED' };
    }
  }

  port.on('message', (message: ToThread) => {
    if (message.type === 'key') return receiveKey(message.bytes);
    if (message.type === 'close') {
      runner.close();
      return port.close();
    }
    if (message.type === 'drop') return runner.drop(message.ids);
    beat(pulse);
    runner
      .run({ ...message, readKey, checkAbort, onProgress })
      .catch((error) => Promise.reject(diagnose(error)))
      // Before the answer, upon which an ending process takes a thread that is not at rest for stuck.
      .finally(() => rest(pulse))
      .then((result) => send({ type: 'done', result }, result), send);
  });

  try {
    send({ type: 'opened', description: runner.open(paramsNamed(params)), warnings });
  } catch (error) {
    send(failureOf(error));
  }
}
