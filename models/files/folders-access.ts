// Who may read a compiled half: nobody who could not read the half that it replaces, or the weights that it copies.
import { chmodSync, chownSync, readdirSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';

const GROUP_BITS = 0o070;
const OWNER_BITS = 0o600;

const filesOf = (folder: string): string[] => readdirSync(folder).map((name) => join(folder, name));
const commonMode = (files: readonly Stats[]): number => files.reduce((mode, file) => mode & file.mode, 0o666);

/** Gives the new half at `path` the modes and groups of the one at `earlier`, if there is one. */
export function inheritAccess(path: string, earlier: string): void {
  const folder = statSync(earlier, { throwIfNoEntry: false });
  if (!folder) return;
  const files = filesOf(earlier).map((file) => statSync(file));
  if (files.length > 0) {
    for (const file of filesOf(path)) setAccess(file, commonMode(files), files[0].gid);
  }
  setAccess(path, folder.mode & 0o7777, folder.gid);
}

/** Takes from the files in `path` what permissions the `sources` lack, as `cp` does. */
export function limitAccess(path: string, sources: readonly string[]): void {
  const allowed = commonMode(sources.map((source) => statSync(source))) | OWNER_BITS;
  for (const file of filesOf(path)) chmodSync(file, statSync(file).mode & allowed);
}

function setAccess(path: string, mode: number, group: number): void {
  try {
    chownSync(path, -1, group);
  } catch {
    // What was that group's must not become another's.
    return chmodSync(path, mode & ~GROUP_BITS);
  }
  chmodSync(path, mode);
}
