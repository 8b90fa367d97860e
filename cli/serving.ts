// What `worker` and `serve` share.
import type { Command } from 'commander';
import type { Logger } from 'pino';
import type { LocalWorkerOptions } from '../jobs/local-worker.js';
import { integerParser } from './options.js';

export interface EvaluatorFlags {
  readonly keyCache?: number;
  readonly stall: number;
  readonly maxWork: number;
}

/** After the grace period: for handing back the job, signing out and closing the device. */
export const WIND_DOWN_SECONDS = 10;
/** Half an hour, where the heaviest softmax is under a minute and a step of a whole model is a few. */
const MAX_WORK_SECONDS = 1800;
/** An operation takes well under a second, but a driver may compile a kernel at its first launch. */
const STALL_SECONDS = 120;

export function addEvaluatorOptions(command: Command): Command {
  return command
    .option('--key-cache <MiB>', "the memory for clients' evaluation keys", integerParser('--key-cache', 1, 2 ** 24))
    .option(
      '--stall <seconds>',
      'how long the device may make no progress',
      integerParser('--stall', 1, 86_400),
      STALL_SECONDS,
    )
    .option(
      '--max-work <seconds>',
      'refuse a job that is more work than this, in estimated seconds of one core',
      integerParser('--max-work', 1, 2 ** 30),
      MAX_WORK_SECONDS,
    );
}

export function evaluatorOptions({ keyCache, maxWork, stall }: EvaluatorFlags, log: Logger): LocalWorkerOptions {
  return {
    keyCacheBytes: keyCache && keyCache * 2 ** 20,
    maxWorkSeconds: maxWork,
    stallMs: stall * 1000,
    onWarning: (message) => log.warn(message),
  };
}

/** Lines of JSON on standard error. */
export async function openLog(): Promise<Logger> {
  const { pino, destination } = await import('pino');
  const formatters = { level: (level: string) => ({ level }) };
  return pino({ formatters, timestamp: pino.stdTimeFunctions.isoTime }, destination({ fd: 2, sync: true }));
}

/** Only a signal ends a process whose thread hangs in a driver. */
export function endIfStuck(evaluator: { isStuck?(): boolean }): void {
  process.once('exit', () => evaluator.isStuck?.() && process.kill(process.pid, 'SIGKILL'));
}
