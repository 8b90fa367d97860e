import { randomUUID } from 'node:crypto';
import { constants, rmSync, type Stats } from 'node:fs';
import { access, open, realpath, rename, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { badArgument } from './errors.js';
import { explainPathError } from './input-file.js';

type Chunks = Iterable<string | Uint8Array> | AsyncIterable<string | Uint8Array>;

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

/** Streams to standard output, or to a file that appears whole or not at all. */
export async function writeOutput(path: string | undefined, chunks: Chunks, signal?: AbortSignal): Promise<void> {
  if (isStandardOutput(path)) return pipeline(chunks, process.stdout, { end: false, signal });
  try {
    const existing = await statIfPresent(path);
    // A rename would put a plain file in the place of a device, a pipe or a link.
    if (existing && !existing.isFile()) await writeFile(path, chunks, { signal });
    else await replaceFile(existing ? await realpath(path) : path, chunks, existing?.mode, signal);
  } catch (error) {
    throw explainPathError(error, 'write', path);
  }
}

/** write-file-atomic takes only whole buffers, and a result can be larger than the longest string. */
async function replaceFile(path: string, chunks: Chunks, mode?: number, signal?: AbortSignal): Promise<void> {
  const temporary = join(dirname(path), `.ciphermax-${randomUUID()}.tmp`);
  const remove = (): void => rmSync(temporary, { force: true });
  const file = await open(temporary, 'wx', mode);
  process.once('exit', remove);
  try {
    await writeFile(file, chunks, { signal });
    await file.sync();
    await file.close();
    await rename(temporary, path);
  } finally {
    await file.close();
    remove();
    process.off('exit', remove);
  }
}

async function statIfPresent(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}
