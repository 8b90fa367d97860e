import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import envPaths from 'env-paths';

const parent = dirname(dirname(fileURLToPath(import.meta.url)));

/** The folder that holds package.json, whether this file runs from the sources or from dist/. */
export const PACKAGE_ROOT: string = existsSync(join(parent, 'package.json')) ? parent : dirname(parent);

/** The user's cache folder for this package; CIPHERMAX_CACHE moves it. */
export function cacheFolder(): string {
  return process.env.CIPHERMAX_CACHE || envPaths('ciphermax', { suffix: '' }).cache;
}
