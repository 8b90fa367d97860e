import { statfsSync } from 'node:fs';
import { CiphermaxError } from './errors.js';
import { formatBytes } from './memory.js';
import { removeAbandoned } from './temporary.js';

/** Refuses now what would fill the disk of an existing folder later. */
export function checkDiskRoom(folder: string, what: string, bytes: number, alternative: string): void {
  removeAbandoned(folder);
  const { blocks, bavail, bsize } = statfsSync(folder);
  const free = bavail * bsize;
  // Some network file systems report no size at all.
  if (bytes <= free || blocks === 0) return;
  const cause = `The disk of ${folder} has ${formatBytes(free)} free, and must take ${formatBytes(bytes)} for ${what}`;
  throw new CiphermaxError('OUT_OF_DISK', `${cause}. Make room, or ${alternative}.`);
}
