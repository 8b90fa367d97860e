import { readFileSync } from 'node:fs';
import { freemem, totalmem } from 'node:os';
import { CiphermaxError } from './errors.js';

export function formatBytes(bytes: number): string {
  return bytes < 1e8 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}

/** The machine's, or a container's limit if that is lower. */
export function totalMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory?.() || Infinity);
}

/** V8 ends the process when its heap cannot grow, so room for its young generation must stay free. */
const HEAP_RESERVE_BYTES = 48 * 2 ** 20;

/** glibc reserves 64 MiB of address space for a thread at its first malloc. */
const LIMITS = [
  { flag: '-d', limit: /^Max data size +(\d+)/m, used: /^VmData:\s+(\d+) kB/m, threadBytes: 0 },
  { flag: '-v', limit: /^Max address space +(\d+)/m, used: /^VmSize:\s+(\d+) kB/m, threadBytes: 64 * 2 ** 20 },
];

/** Only Linux has these files. */
function readOwn(name: 'limits' | 'status'): string {
  try {
    return readFileSync(`/proc/self/${name}`, 'latin1');
  } catch {
    return '';
  }
}

/**
 * Refuses work that would run into a limit set with `ulimit`, which the machine's free memory does not show.
 * `threads` is how many may allocate for the first time meanwhile.
 */
export function checkProcessLimits(what: string, bytes: number, threads = 1): void {
  if (bytes <= 0) return;
  const limits = readOwn('limits');
  for (const { flag, limit, used, threadBytes } of LIMITS) {
    const allowed = limit.exec(limits)?.[1];
    if (allowed === undefined) continue;
    const reserve = HEAP_RESERVE_BYTES + threads * threadBytes;
    const left = Math.max(0, Number(allowed) - 1024 * Number(used.exec(readOwn('status'))?.[1] ?? 0));
    if (bytes + reserve <= left) continue;
    const [needed, free] = [bytes + reserve, left].map((size) => `${Math.round(size / 1e6)} MB`);
    const cause = `${what} needs ${needed} more memory, and \`ulimit ${flag}\` leaves ${free}`;
    throw new CiphermaxError('OUT_OF_MEMORY', `${cause}. Raise that limit.`);
  }
}

/** Gives our code to V8's error for a buffer that it could not allocate, and passes any other error on. */
export function explainAllocation(what: string, error: unknown): unknown {
  const failed =
    error instanceof Error && /^(Array buffer allocation failed|Failed to allocate memory)/.test(error.message);
  if (!failed) return error;
  const message = `${what} ran out of memory. Close other programs, or raise the limit on this one.`;
  return new CiphermaxError('OUT_OF_MEMORY', message, { cause: error });
}

/** Refuses work that the system would kill half way. */
export function checkMemory(what: string, bytes: number, alternative: string): void {
  checkProcessLimits(what, bytes);
  const free = Math.min(freemem(), process.availableMemory?.() ?? Infinity);
  if (bytes <= free) return;
  const cause = `${what} needs ${formatBytes(bytes)} more memory, and ${formatBytes(free)} is free`;
  throw new CiphermaxError('OUT_OF_MEMORY', `${cause}. Close other programs, or ${alternative}.`);
}
