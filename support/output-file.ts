// Files that appear whole or not at all.
import { closeSync, constants, existsSync, linkSync, mkdirSync, openSync, renameSync, type Stats } from 'node:fs';
import { writeFile as writeWithCallback, writeFileSync } from 'node:fs';
import { access, open, realpath, rename, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { badArgument } from './errors.js';
import { explainPathError, systemCodeOf } from './file-errors.js';
import { reserveTemporary } from './temporary.js';

type Chunks = Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>;

/** For a file that only its owner may read. */
export const PRIVATE_MODE = 0o600;
const PUBLIC_MODE = 0o644;

const isStandardOutput = (path: string | undefined): path is undefined | '-' => path === undefined || path === '-';

/** Fails now, rather than after minutes of work, if `writeOutput` could not write there. */
export async function checkOutput(path: string | undefined): Promise<void> {
  if (isStandardOutput(path)) return;
  try {
    const existing = await statIfPresent(path);
    if (existing?.isDirectory() || /(^|[/\\])$/.test(path)) throw badArgument('the output', 'the name of a file', path);
    await access(existing && !existing.isFile() ? path : dirname(path), constants.W_OK);
  } catch (error) {
    throw explainPathError(error, 'write', path);
  }
}

/** Streams to standard output, or to a file. One that is replaced keeps its mode. */
export function writeOutput(path: string | undefined, chunks: Chunks, signal?: AbortSignal): Promise<void> {
  return write(path, chunks, undefined, signal);
}

/** As `writeOutput`, for prompts, answers and decrypted values: only the file's owner can read it. */
export function writePrivateOutput(path: string | undefined, chunks: Chunks, signal?: AbortSignal): Promise<void> {
  return write(path, chunks, PRIVATE_MODE, signal);
}

async function write(path: string | undefined, chunks: Chunks, mode?: number, signal?: AbortSignal): Promise<void> {
  try {
    if (isStandardOutput(path)) return await pipeline(chunks, process.stdout, { end: false, signal });
    const existing = await statIfPresent(path);
    if (!existing) await replaceFile(path, chunks, mode, signal);
    else if (existing.isFile()) await replaceFile(await realpath(path), chunks, mode ?? existing.mode, signal);
    // A rename would put a plain file in the place of a device or a pipe.
    else await writeFile(path, chunks, { signal });
  } catch (error) {
    throw explainPathError(error, 'write', isStandardOutput(path) ? 'standard output' : path);
  }
}

/** It streams, since a result can be larger than the longest string. */
async function replaceFile(path: string, chunks: Chunks, mode?: number, signal?: AbortSignal): Promise<void> {
  const temporary = reserveTemporary(dirname(path));
  try {
    const file = await open(temporary.path, 'wx', mode);
    try {
      await writeFile(file, chunks, { signal });
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(temporary.path, path);
  } finally {
    temporary.remove();
  }
}

interface StoreOptions {
  readonly mode?: number;
  /** Waits until the bytes are on the disk. What can be made again need not. */
  readonly flush?: boolean;
  readonly putInPlace?: (temporary: string, path: string) => void;
}

/** For the package's own files, such as keys and caches. It makes the folder, and throws the system's errors. */
export function storeFile(path: string, contents: string | Uint8Array, options: StoreOptions = {}): void {
  const { mode = PUBLIC_MODE, flush = false, putInPlace = renameSync } = options;
  mkdirSync(dirname(path), { recursive: true });
  const temporary = reserveTemporary(dirname(path));
  try {
    writeFileSync(temporary.path, contents, { flag: 'wx', mode, flush });
    putInPlace(temporary.path, path);
  } finally {
    temporary.remove();
  }
}

/** The same, with the bytes written by another thread in one piece, so that this one may compute meanwhile. */
export async function storeBeside(
  path: string,
  bytes: Uint8Array,
  putInPlace: (temporary: string) => void,
): Promise<void> {
  mkdirSync(dirname(path), { recursive: true });
  const temporary = reserveTemporary(dirname(path));
  try {
    const file = openSync(temporary.path, 'wx', PUBLIC_MODE);
    await promisify(writeWithCallback)(file, bytes).finally(() => closeSync(file));
    putInPlace(temporary.path);
  } finally {
    temporary.remove();
  }
}

/** Unlike a rename, a link fails if another process came first. Some file systems have none. */
export function putUnlessPresent(temporary: string, path: string): void {
  try {
    linkSync(temporary, path);
  } catch (error) {
    if (systemCodeOf(error) !== 'EEXIST' && !existsSync(path)) renameSync(temporary, path);
  }
}

export async function statIfPresent(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}
