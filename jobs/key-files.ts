// A worker that can see the files of evaluation keys maps them into memory, so processes share one copy.
import { closeSync, fstatSync, openSync, readSync, statSync, type BigIntStats } from 'node:fs';
import { MAX_KEY_BYTES, unusableKeyFile } from '../he/keys/key-folder.js';
import type { Ring } from '../he/ring/ring.js';

export interface KeyFile {
  /** Whoever parses them checks that they are a whole evaluation key. */
  readonly bytes: Uint8Array;
  /** Whether someone has since written into this very file. Replacing or deleting it leaves the bytes as they were. */
  changed(): boolean;
}

function wasWritten(path: string, before: BigIntStats): boolean {
  const now = statSync(path, { bigint: true, throwIfNoEntry: false });
  return now?.ino === before.ino && (now.mtimeNs !== before.mtimeNs || now.size !== before.size);
}

export function mapKeyFile(ring: Ring, path: string): KeyFile {
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    const stats = fstatSync(file, { bigint: true });
    // Reading also gives the system's own error for a folder.
    const empty = readSync(file, new Uint8Array(1)) === 0;
    const size = Math.min(Number(stats.size), MAX_KEY_BYTES);
    const bytes = new Uint8Array(empty ? new ArrayBuffer(0) : ring.native!.mapFile(file, size));
    return { bytes, changed: () => wasWritten(path, stats) };
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    if (!code || !('syscall' in (cause as object))) throw cause;
    throw unusableKeyFile(path, cause);
  } finally {
    if (file !== undefined) closeSync(file);
  }
}
