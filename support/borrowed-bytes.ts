// Buffers for keys on their way to a disk or a network. V8 collects its whole heap for each 64 MB of new buffers, which
// takes longer than making the keys. So these are used again, until a collection happens to take them.
import { open } from 'node:fs/promises';

/** So that a buffer also serves somewhat larger keys. */
const GRAIN = 2 ** 23;

const lent = new WeakSet<ArrayBufferLike>();
const spares: WeakRef<ArrayBufferLike>[] = [];

/** Those that are too small go. */
function spareOf(length: number): ArrayBufferLike | undefined {
  while (spares.length > 0) {
    const buffer = spares.pop()!.deref();
    if (buffer && buffer.byteLength >= length) return buffer;
  }
  return undefined;
}

/** Their contents are arbitrary. */
export function borrowBytes(length: number): Buffer {
  const room = length < GRAIN ? length : GRAIN * Math.ceil(length / GRAIN);
  const buffer = spareOf(length) ?? Buffer.allocUnsafeSlow(room).buffer;
  lent.add(buffer);
  return Buffer.from(buffer, 0, length);
}

/** Nothing may read them afterwards. Bytes that were not borrowed stay their owner's. */
export function returnBytes({ buffer }: Uint8Array): void {
  if (lent.delete(buffer)) spares.push(new WeakRef(buffer));
}

/** A whole file, in borrowed bytes. */
export async function readBorrowed(path: string): Promise<Buffer> {
  const file = await open(path);
  try {
    const bytes = borrowBytes((await file.stat()).size);
    const { bytesRead } = await file.read(bytes, 0, bytes.length, 0);
    return bytes.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}
