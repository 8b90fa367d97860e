// All that a gateway knows lies in one folder, so that another that shares it can take over at any moment.
//
//   models/DIGEST/              the client half
//   users/ID/usage/DAY.jsonl    usage.ts
//   users/ID/keys/ID/           key-sets.ts
//   users/ID/calls/ID/          call-folder.ts
import { readdirSync, readFileSync, renameSync, statSync, utimesSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { systemCodeOf } from '../support/file-errors.js';
import { reserveTemporary } from '../support/temporary.js';

export const defaultDataFolder = (usersFile: string): string => `${usersFile.replace(/\.json$/i, '')}.data`;

export function userFolder(data: string, user: string, part: 'usage' | 'keys' | 'calls'): string {
  return join(data, 'users', user, part);
}

/** Another gateway may remove anything at any time. */
export function unlessAbsent<T>(body: () => T): T | undefined {
  try {
    return body();
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

/** Without temporary files. */
export function namesIn(folder: string): string[] {
  return (unlessAbsent(() => readdirSync(folder)) ?? []).filter((name) => !name.startsWith('.'));
}

export const readIfPresent = (path: string): Buffer | undefined => unlessAbsent(() => readFileSync(path));

export const fileSize = (path: string): number | undefined => statSync(path, { throwIfNoEntry: false })?.size;

/** Milliseconds since it was written or touched, or Infinity if it is absent. */
export function ageOf(path: string): number {
  return Date.now() - (statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? -Infinity);
}

export function touch(path: string): void {
  unlessAbsent(() => utimesSync(path, new Date(), new Date()));
}

/** Nobody sees a part of it, or waits while its files are freed. */
export function removeWhole(folder: string): void {
  const temporary = reserveTemporary(dirname(folder));
  unlessAbsent(() => renameSync(folder, temporary.path));
  const finish = (): void => temporary.remove();
  rm(temporary.path, { recursive: true, force: true }).then(finish, finish);
}
