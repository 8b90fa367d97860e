// A worker in the client's process reads evaluation keys from their files itself, into one buffer that it keeps.
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { MAX_KEY_BYTES, unusableKeyFile } from '../he/keys/key-folder.js';

export class KeyFiles {
  private buffer = Buffer.alloc(0);

  /** The bytes last until the next call. Whoever parses them checks that they are a whole evaluation key. */
  read(path: string): Uint8Array {
    let file: number | undefined;
    try {
      file = openSync(path, 'r');
      const size = Math.min(fstatSync(file).size, MAX_KEY_BYTES);
      if (size > this.buffer.length) this.buffer = Buffer.allocUnsafeSlow(size);
      let filled = 0;
      for (let read = -1; read !== 0 && filled < size; filled += read) {
        read = readSync(file, this.buffer, filled, size - filled, filled);
      }
      return this.buffer.subarray(0, filled);
    } catch (cause) {
      const { code } = cause as NodeJS.ErrnoException;
      if (!code || !('syscall' in (cause as object))) throw cause;
      throw unusableKeyFile(path, cause);
    } finally {
      if (file !== undefined) closeSync(file);
    }
  }
}
