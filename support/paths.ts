import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import envPaths from 'env-paths';

const parent = dirname(dirname(fileURLToPath(import.meta.url)));

/** The folder that holds package.json, whether this file runs from the sources or from dist/. */
export const PACKAGE_ROOT: string = existsSync(join(parent, 'package.json')) ? parent : dirname(parent);

const userFolders = (): { cache: string; data: string } => envPaths('ciphermax', { suffix: '' });

/** The user's cache folder for this package; CIPHERMAX_CACHE moves it. */
export function cacheFolder(): string {
  return process.env.CIPHERMAX_CACHE || userFolders().cache;
}

/** For what cannot be made again. A process that has moved its cache keeps this there too, apart from the user's own. */
export function dataFolder(): string {
  const { cache, data } = userFolders();
  return resolve(cacheFolder()) === resolve(cache) ? data : cacheFolder();
}
