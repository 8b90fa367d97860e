// Releases 27ac631 and 9a8a46e kept the secret key in the cache folder, which cleaners empty.
import { createHash } from 'node:crypto';
import {
  closeSync,
  existsSync,
  fsyncSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  statSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { explainPathError, systemCodeOf } from '../file-errors.js';
import { PRIVATE_MODE, putUnlessPresent, storeFile } from '../output-file.js';
import { warn } from '../progress.js';

/**
 * Moves the secret key of one parameter set between its two folders. The original goes only once an equal copy is on
 * the disk, and no file is replaced, so any number of processes may do this at once, or die half way.
 *
 * The public key is copied. The one that stays stops an older release from making a second key set unnoticed.
 */
export function migrateKeyFolder(cached: string, kept: string): void {
  const original = join(cached, 'secret.key');
  try {
    // Whoever made the key a link has chosen its place.
    if (!lstatSync(original).isFile() || isSameFile(original, join(kept, 'secret.key'))) return;
    const secret = readFileSync(original);
    if (!copyKeys(secret, cached, kept)) setAside(secret, cached, kept);
    rmSync(original, { force: true });
  } catch (error) {
    // There is no key, or another process has just moved it.
    if (!existsSync(original)) return;
    const { message } = explainPathError(error, 'write', (error as NodeJS.ErrnoException).path ?? kept) as Error;
    warn(`The secret key ${original} stays in the cache folder, where a cleaner may delete it. ${message}`);
  }
}

/** The folder holds another secret key already, which stays the default. */
function setAside(secret: Buffer, cached: string, kept: string): void {
  const root = `${dirname(kept)}-${createHash('sha256').update(secret).digest('hex').slice(0, 16)}`;
  if (!copyKeys(secret, cached, join(root, basename(kept)))) throw new Error(`${root} holds a damaged copy of it.`);
  warn(`${cached} held another secret key than ${kept}. To read what was encrypted under it, give --keys ${root}.`);
}

/** False if the target has another secret key. */
function copyKeys(secret: Buffer, source: string, target: string): boolean {
  const copy = join(target, 'secret.key');
  mkdirSync(target, { recursive: true, mode: 0o700 });
  storeFile(copy, secret, { mode: PRIVATE_MODE, flush: true, putInPlace: putUnlessPresent });
  if (!readFileSync(copy).equals(secret)) return false;
  if (existsSync(join(source, 'public.key'))) {
    const publicKey = readFileSync(join(source, 'public.key'));
    storeFile(join(target, 'public.key'), publicKey, { flush: true, putInPlace: putUnlessPresent });
  }
  for (const folder of [target, dirname(target), dirname(dirname(target))]) flushNames(folder);
  return true;
}

/** Without this, a power cut could keep the removal and lose the copy. Not every system can do it. */
function flushNames(folder: string): void {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(folder, 'r');
    fsyncSync(descriptor);
  } catch (error) {
    if (!['EINVAL', 'EISDIR', 'EPERM', 'ENOTSUP'].includes(systemCodeOf(error) ?? '')) throw error;
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

/** A link or a mount can make the two folders one, and the original its own copy. */
function isSameFile(first: string, second: string): boolean {
  if (!existsSync(second)) return false;
  const [a, b] = [first, second].map((path) => statSync(path, { bigint: true }));
  return a.dev === b.dev && a.ino === b.ino;
}
