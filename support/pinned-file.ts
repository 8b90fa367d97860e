// A file that is read again and again, and must give the same bytes each time. It is held open, so it may be replaced or
// deleted meanwhile. Should it be written to, its times tell, and its hash decides whether it is still the same.
import { createHash } from 'node:crypto';
import { type BigIntStats, close, constants, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { setImmediate as breathe } from 'node:timers/promises';
import { CiphermaxError } from './errors.js';
import { explainPathError } from './file-errors.js';

/** Plain data. Another thread can use a copy for as long as the original is kept. */
export interface PinnedFile {
  readonly path: string;
  readonly descriptor: number;
  readonly size: number;
  /** Its identity and times when its bytes were last known to be the pinned ones. */
  stamp: string;
  /** Known once `hashPinned` has run. */
  sha256?: string;
}

const PIECE_BYTES = 2 ** 22;

const unused = new FinalizationRegistry<number>((descriptor) => close(descriptor, () => {}));

/** A copy can be given the old time of modification, but not that of the last change. */
const stampOf = ({ dev, ino, size, mtimeNs, ctimeNs }: BigIntStats): string =>
  [dev, ino, size, mtimeNs, ctimeNs].join();

const stampNow = ({ descriptor }: PinnedFile): string => stampOf(fstatSync(descriptor, { bigint: true }));

function explained<T>(path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw explainPathError(error, 'read', path);
  }
}

function changed({ path }: PinnedFile): CiphermaxError {
  return new CiphermaxError(
    'FILE_CHANGED',
    `${path} was changed while it was in use. Start again once it is complete.`,
  );
}

export function pinFile(path: string): PinnedFile {
  return explained(path, () => {
    // Opening a pipe would otherwise wait for a writer.
    const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const stats = fstatSync(descriptor, { bigint: true });
    const file = { path, descriptor, size: Number(stats.size), stamp: stampOf(stats) };
    unused.register(file, descriptor);
    return file;
  });
}

/** Gives the bytes that the file had when it was pinned, or throws `FILE_CHANGED`. */
export function readPinned(file: PinnedFile, start: number, length: number): Uint8Array {
  return explained(file.path, () => {
    const bytes = new Uint8Array(length);
    for (;;) {
      fill(file, bytes, start);
      const stamp = stampNow(file);
      if (stamp === file.stamp) return bytes;
      // Deleting a file, or changing its mode, moves its times too.
      if (!hasPinnedBytes(file)) throw changed(file);
      file.stamp = stamp;
    }
  });
}

/** The SHA-256 of its bytes, in hex. */
export async function hashPinned(file: PinnedFile, signal?: AbortSignal): Promise<string> {
  if (file.sha256) return file.sha256;
  const hash = createHash('sha256');
  for (const piece of piecesOf(file)) {
    hash.update(piece);
    await breathe();
    signal?.throwIfAborted();
  }
  if (stampNow(file) !== file.stamp) throw changed(file);
  file.sha256 = hash.digest('hex');
  return file.sha256;
}

/** For whoever has just read the file by its path: throws `FILE_CHANGED` unless that still leads to the pinned bytes. */
export function checkInPlace(file: PinnedFile): void {
  readPinned(file, 0, 0);
  const atPath = explained(file.path, () => statSync(file.path, { bigint: true, throwIfNoEntry: false }));
  if (!atPath || stampOf(atPath) !== file.stamp) throw changed(file);
}

function hasPinnedBytes(file: PinnedFile): boolean {
  if (!file.sha256 || fstatSync(file.descriptor).size !== file.size) return false;
  const hash = createHash('sha256');
  for (const piece of piecesOf(file)) hash.update(piece);
  return hash.digest('hex') === file.sha256;
}

/** Each lasts until the next. */
function* piecesOf(file: PinnedFile): Generator<Uint8Array> {
  const buffer = Buffer.allocUnsafeSlow(Math.min(PIECE_BYTES, file.size));
  for (let start = 0; start < file.size; start += buffer.length) {
    const piece = buffer.subarray(0, file.size - start);
    explained(file.path, () => fill(file, piece, start));
    yield piece;
  }
}

function fill(file: PinnedFile, bytes: Uint8Array, start: number): void {
  for (let done = 0; done < bytes.length;) {
    const read = readSync(file.descriptor, bytes, done, bytes.length - done, start + done);
    if (read === 0) throw changed(file);
    done += read;
  }
}
