// Stands in for the addon, through CIPHERMAX_ADDON, in every process and thread of a run. It logs the time spent in
// the addon's operations, with the process's CPU time and memory so far.
import { appendFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { Addon } from '../../he/ring/addon.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { LOG_VARIABLE, type Entry } from './meter.js';

/** A thread can be ended at any time, and loses at most this much. */
const MOST_UNLOGGED_MS = 20;

const built = join(PACKAGE_ROOT, 'build', `${process.platform}-${process.arch}`, 'ciphermax.node');
const native = createRequire(import.meta.url)(built) as Addon;
let unlogged = 0;

function log(): void {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  const cpu = (userCPUTime + systemCPUTime) / 1e6;
  const entry: Entry = { pid: process.pid, operations: unlogged / 1000, cpu, peakBytes: 1024 * maxRSS };
  unlogged = 0;
  appendFileSync(process.env[LOG_VARIABLE]!, `${JSON.stringify(entry)}\n`);
}

function timed(call: CallableFunction): CallableFunction {
  return function (this: unknown, ...args: unknown[]): unknown {
    if (unlogged === 0) setImmediate(() => unlogged > 0 && log());
    const start = performance.now();
    try {
      return Reflect.apply(call, this, args);
    } finally {
      unlogged += performance.now() - start;
      if (unlogged > MOST_UNLOGGED_MS) log();
    }
  };
}

/** Gives `copy` the members of `original`, with every function timed. */
function withTimes<T extends object>(copy: T, original: object): T {
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(original))) {
    if (name === 'constructor') continue;
    Object.defineProperty(copy, name, { value: typeof value === 'function' ? timed(value) : value });
  }
  return copy;
}

class Device extends native.Device {}
withTimes(Device.prototype, native.Device.prototype);
process.prependListener('exit', log);

const addon = { ...native, Device, floatKernels: native.floatKernels.map((kernels) => withTimes({}, kernels)) };
export { addon as 'module.exports' };
