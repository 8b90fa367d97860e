// What a call costs over all the processes that it involves, from the log that timed-addon.ts writes.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

export const LOG_VARIABLE = 'CIPHERMAX_TIMES';

export interface Entry {
  readonly pid: number;
  /** Seconds in the addon since the thread's last entry. */
  readonly operations: number;
  /** The process's seconds of CPU since it began. */
  readonly cpu: number;
  readonly peakBytes: number;
}

export type Cost = Omit<Entry, 'pid'> & { readonly seconds: number };

/** For other threads to log their last operations. */
const SETTLING_MS = 50;

function readLog(): Entry[] {
  const lines = readFileSync(process.env[LOG_VARIABLE]!, 'utf8').split('\n').slice(0, -1);
  const { user, system } = process.cpuUsage();
  const own = { pid: process.pid, operations: 0, cpu: (user + system) / 1e6, peakBytes: 0 };
  return [...lines.map((line) => JSON.parse(line) as Entry), own];
}

const sum = (values: Iterable<number>): number => [...values].reduce((a, b) => a + b, 0);

function totalsOf(entries: readonly Entry[]): Pick<Entry, 'operations' | 'cpu'> {
  const cpu = new Map(entries.map((entry) => [entry.pid, entry.cpu]));
  return { operations: sum(entries.map(({ operations }) => operations)), cpu: sum(cpu.values()) };
}

/** `peakBytes` is of the largest process that took part, over all its life. */
export async function costOf(call: () => Promise<unknown>): Promise<Cost> {
  const earlier = readLog();
  const start = performance.now();
  await call();
  const seconds = (performance.now() - start) / 1000;
  await sleep(SETTLING_MS);
  const entries = readLog();
  const before = totalsOf(earlier);
  const after = totalsOf(entries);
  const peakBytes = entries.slice(earlier.length - 1).reduce((most, entry) => Math.max(most, entry.peakBytes), 0);
  return { seconds, operations: after.operations - before.operations, cpu: after.cpu - before.cpu, peakBytes };
}
