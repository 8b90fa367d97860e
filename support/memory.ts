import { freemem } from 'node:os';
import { CiphermaxError } from './errors.js';

export function formatBytes(bytes: number): string {
  return bytes < 1e8 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}

/** Refuses work that the system would kill half way. */
export function checkMemory(what: string, bytes: number, alternative: string): void {
  const free = Math.min(freemem(), process.availableMemory?.() ?? Infinity);
  if (bytes <= free) return;
  const cause = `${what} needs ${formatBytes(bytes)} more memory, and ${formatBytes(free)} is free`;
  throw new CiphermaxError('OUT_OF_MEMORY', `${cause}. Close other programs, or ${alternative}.`);
}
