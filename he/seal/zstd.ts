// Zstandard with a bound on memory. Node 20 has none of its own. The decoder allocates the window that a frame's header
// asks for, so the frame is walked first (RFC 8878, section 3.1.1).
import { Decompress } from 'fzstd';

const MAGIC = 0xfd2fb528;
/** The window that the RFC asks every decoder to support. SEAL uses 2 MiB. */
const USUAL_WINDOW_BYTES = 2 ** 23;
const MAX_BLOCK_BYTES = 2 ** 17;
const RUN_LENGTH_BLOCK = 1;
/** The decoder moves its whole window after each block. SEAL's are full, and a block splitter makes them 16 times as many. */
const LEAST_MEAN_BLOCK_BYTES = MAX_BLOCK_BYTES / 16;

export class TooLong extends RangeError {}

/** Throws unless the bytes are exactly one frame, which asks for no more memory than its content may take. */
function checkFrame(bytes: Buffer, maxBytes: number): void {
  if (bytes.readUInt32LE(0) !== MAGIC) throw new RangeError('This is no zstd frame.');
  const flags = bytes.readUInt8(4);
  const singleSegment = (flags >> 5) & 1;
  const checksum = (flags >> 2) & 1;
  const dictionary = flags & 3;
  if (dictionary) throw new RangeError('The frame needs a dictionary.');
  const sizeBytes = [singleSegment, 2, 4, 8][flags >> 6];
  let at = singleSegment ? 5 : 6;
  const contentBytes = bytes.subarray(at, at + sizeBytes).reduceRight((size, byte) => 256 * size + byte, 0);
  const windowBytes = singleSegment ? contentBytes : 2 ** (10 + (bytes[5] >> 3)) * (1 + (bytes[5] & 7) / 8);
  if (contentBytes > maxBytes || windowBytes > Math.max(maxBytes, USUAL_WINDOW_BYTES)) throw new TooLong();
  at += sizeBytes;
  for (let last = 0, blocks = 0; !last; blocks++) {
    const header = bytes.readUIntLE(at, 3);
    const type = (header >> 1) & 3;
    const size = header >> 3;
    if (size > MAX_BLOCK_BYTES) throw new RangeError('A block is too large.');
    if (blocks * LEAST_MEAN_BLOCK_BYTES > maxBytes) throw new TooLong();
    last = header & 1;
    at += 3 + (type === RUN_LENGTH_BLOCK ? 1 : size);
  }
  if (at + 4 * checksum !== bytes.length) throw new RangeError('The frame does not end with the data.');
}

export function unzstd(data: Uint8Array, maxBytes: number): Uint8Array {
  checkFrame(Buffer.from(data.buffer, data.byteOffset, data.length), maxBytes);
  const blocks: Uint8Array[] = [];
  let size = 0;
  new Decompress((block) => {
    if ((size += block.length) > maxBytes) throw new TooLong();
    blocks.push(block);
  }).push(data, true);
  return Buffer.concat(blocks);
}
