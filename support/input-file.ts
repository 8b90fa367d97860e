import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { addAbortSignal } from 'node:stream';
import { CiphermaxError } from './errors.js';
import { explainPathError } from './file-errors.js';

/** Bytes as they arrive, and what messages call their source. */
export interface Input {
  readonly name: string;
  readonly chunks: AsyncIterable<Buffer>;
}

/** A file, or standard input for `-`. It is opened at the first read, and refused once it is known to be too large. */
export function openInput(path: string, maxBytes: number, signal?: AbortSignal): Input {
  const name = path === '-' ? 'standard input' : path;
  const checkSize = (bytes: number): void => {
    if (bytes <= maxBytes) return;
    throw new CiphermaxError('TOO_LARGE', `${name} is over the limit of ${maxBytes} bytes. Shorten or split it.`);
  };
  async function* read(): AsyncGenerator<Buffer> {
    try {
      if (path !== '-') checkSize((await stat(path)).size);
      const stream = path === '-' ? process.stdin : createReadStream(path);
      let bytes = 0;
      for await (const chunk of signal ? addAbortSignal(signal, stream) : stream) {
        bytes += chunk.length;
        checkSize(bytes);
        yield chunk;
      }
    } catch (error) {
      throw explainPathError(error, 'read', name);
    }
  }
  return { name, chunks: read() };
}

/** Takes items until `enough` is true of the latest one. Returns those, and the whole sequence from its start. */
export async function peek<T>(
  items: AsyncIterable<T>,
  enough: (item: T) => boolean,
): Promise<[head: T[], all: AsyncIterable<T>]> {
  const iterator = items[Symbol.asyncIterator]();
  const head: T[] = [];
  for (let next = await iterator.next(); !next.done; next = await iterator.next()) {
    head.push(next.value);
    if (enough(next.value)) break;
  }
  let replayed = 0;
  const all: AsyncIterator<T> = {
    next: () => (replayed < head.length ? Promise.resolve({ value: head[replayed++] }) : iterator.next()),
    return: async () => (await iterator.return?.()) ?? { done: true, value: undefined },
  };
  return [head, { [Symbol.asyncIterator]: () => all }];
}

/** The first `length` bytes, or fewer if the input ends, and the input from its start. */
export async function peekBytes(input: Input, length: number): Promise<[head: Buffer, all: Input]> {
  let seen = 0;
  const [head, chunks] = await peek(input.chunks, (chunk) => {
    seen += chunk.length;
    return seen >= length;
  });
  return [Buffer.concat(head).subarray(0, length), { name: input.name, chunks }];
}
