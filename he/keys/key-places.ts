// Where keys lie. A folder that the user names holds them all. By default the secret and the public key lie in the data
// folder, and the evaluation keys, which take gigabytes and can be made again, in the cache folder.
import { existsSync, readdirSync, statfsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { migrateKeyFolder } from '../../support/migrations/key-folder.js';
import { cacheFolder, dataFolder } from '../../support/paths.js';

/** The folders of one parameter set. */
export interface KeyPlaces {
  /** Holds secret.key and public.key. */
  readonly kept: string;
  /** Holds evaluation/. */
  readonly cached: string;
}

export const defaultKeyRoot = (): string => join(dataFolder(), 'keys');

/** The folders of key sets that could not become the default, as there was one already. */
export function rootsSetAside(): string[] {
  const names = existsSync(dataFolder()) ? readdirSync(dataFolder()) : [];
  return names.filter((name) => /^keys-[\da-f]{16}$/.test(name)).map((name) => join(dataFolder(), name));
}

export function findKeyPlaces(paramsName: string, root: string = defaultKeyRoot()): KeyPlaces {
  const named = resolve(root, paramsName);
  const kept = resolve(defaultKeyRoot(), paramsName);
  const cached = resolve(cacheFolder(), 'keys', paramsName);
  // Naming either half of the default means the whole, lest a second key set be made beside the first.
  if (kept === cached || (named !== kept && named !== cached)) return { kept: named, cached: named };
  if (!holdsKeys(kept) && onlyCacheLasts(cached, kept)) return { kept: cached, cached };
  migrateKeyFolder(cached, kept);
  // A worker's folder has no secret key to move.
  return { kept: holdsKeys(cached) && !holdsKeys(kept) ? cached : kept, cached };
}

const holdsKeys = (folder: string): boolean =>
  ['secret.key', 'public.key'].some((name) => existsSync(join(folder, name)));

const FILE_SYSTEMS = { overlay: 0x794c7630, memory: 0x01021994 };

/** In a container that mounts just the cache folder, the data folder goes with the container. */
function onlyCacheLasts(cached: string, kept: string): boolean {
  return fileSystemOf(kept) === FILE_SYSTEMS.overlay && !Object.values(FILE_SYSTEMS).includes(fileSystemOf(cached));
}

function fileSystemOf(path: string): number {
  return existsSync(path) || dirname(path) === path ? statfsSync(path).type : fileSystemOf(dirname(path));
}
