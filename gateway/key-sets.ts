// Users' evaluation keys, on disk.
//
//   key-set.json                 the user's own names for it. Its time is that of the last use
//   uploads/NAME@BYTES           what has come of a key of that length
//   PARAMS/evaluation/…/NAME.key a whole key, checked, and stored again under a fingerprint of the owner's making
//
// Workers know a key by its fingerprint and its digest. So with ours, two users who send the same bytes share nothing.
import { createHash } from 'node:crypto';
import { closeSync, createWriteStream, mkdirSync, openSync, readSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { type Owner, type OwnerHeader, ownerHeader, readOwner } from '../he/formats/owner.js';
import { KeyFolder } from '../he/keys/key-folder.js';
import { type KeyId, keyName } from '../he/keys/key-id.js';
import { evaluationKeyBytes, evaluationKeyLayout, readKey, saveKey } from '../he/keys/public-keys.js';
import type { Params } from '../he/params.js';
import { keySetRequestSchema, type KeySetState, type UploadState } from '../models/remote/protocol.js';
import { borrowBytes, returnBytes } from '../support/borrowed-bytes.js';
import { checkDiskRoom } from '../support/disk-room.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import { parseJson } from '../support/json.js';
import { formatBytes } from '../support/memory.js';
import { storeFile } from '../support/output-file.js';
import { limited } from './bodies.js';
import { ageOf, namesIn, readIfPresent, removeWhole, fileSize, touch, userFolder } from './data-folder.js';
import { ASK_OWNER, notFound, OverLimit } from './limits.js';
import type { User } from './users.js';

const RECORD = 'key-set.json';
const MAX_KEY_SETS = 16;
/** A stored key is its payload, and a header and a checksum of less than this. */
const MAX_FRAME_BYTES = 512;
/** Above that of any key that a circuit uses. */
const MAX_DIGITS = 8;
const UNUSED_MS = 30 * 86_400_000;

const KEY_NAME = /^(square|galois|to-sparse|from-sparse)(?:-(\d+))?-q(\d+)-p(\d+)-d(\d+)$/;

function keyIdOf({ primes }: Params, name: string): KeyId {
  const [, kind, galois = '1', ...sizes] = KEY_NAME.exec(name) ?? [];
  const [limbs, special, digits] = sizes.map(Number);
  const id = { kind: kind as KeyId['kind'], galois: Number(galois), limbs, special, digits };
  const fits = special > 0 && limbs + special <= primes.length && digits > 0 && digits <= MAX_DIGITS;
  if (fits && keyName(id) === name) return id;
  throw badArgument("a key's name", 'one of those that a call lists', name);
}

/** A piece of a key's file. */
export interface KeyPiece {
  readonly offset: number;
  /** Of the whole file. */
  readonly bytes: number;
  readonly body: AsyncIterable<Buffer>;
}

export class KeySet {
  /** What workers know it as. */
  readonly scoped: Owner;
  readonly folder: KeyFolder;
  private readonly uploads: string;

  constructor(
    readonly id: string,
    readonly owner: Owner,
    private readonly path: string,
  ) {
    this.scoped = { params: owner.params, keyFingerprint: id.slice(0, 16) };
    this.folder = new KeyFolder(owner.params, path);
    this.uploads = join(path, 'uploads');
  }

  /** An upload counts with its whole length. */
  get bytes(): number {
    const sizes = [...this.wholeKeys(), ...this.parts()].map(({ bytes }) => bytes);
    return sizes.reduce((a, b) => a + b, 0);
  }

  state(): KeySetState {
    const keys = Object.fromEntries([
      ...this.parts().map(({ name, path }) => [name, { received: fileSize(path) ?? 0, complete: false }]),
      ...this.wholeKeys().map(({ name, bytes }) => [name, { received: bytes, complete: true }]),
    ]);
    return { id: this.id, ...ownerHeader(this.owner), keys };
  }

  lacking(ids: readonly KeyId[]): KeyId[] {
    return ids.filter((id) => !this.folder.digest(this.pathOf(keyName(id))));
  }

  /** How many bytes these keys will add, at least. */
  bytesToAdd(ids: readonly KeyId[]): number {
    const begun = new Set(this.parts().map(({ name }) => name));
    const fresh = ids.filter((id) => !begun.has(keyName(id)));
    return fresh.reduce((total, id) => total + evaluationKeyBytes(this.owner.params, id), 0);
  }

  /** `checkRoom` is asked before a new upload begins. What has come stays, if the body is cut. */
  async upload(
    name: string,
    { offset, bytes, body }: KeyPiece,
    checkRoom: (bytes: number) => void,
  ): Promise<UploadState> {
    const id = keyIdOf(this.owner.params, name);
    const least = evaluationKeyBytes(this.owner.params, id);
    if (bytes < least || bytes > least + MAX_FRAME_BYTES) throw badArgument('bytes', `about ${least}`, bytes);
    const isWhole = (): boolean => this.lacking([id]).length === 0;
    if (isWhole()) return { received: bytes, complete: true };

    const path = join(this.uploads, `${name}@${bytes}`);
    if (offset === 0) {
      for (const part of this.parts()) if (part.name === name) rmSync(part.path, { force: true });
      checkRoom(bytes);
      checkDiskRoom(this.uploads, 'a key', 2 * bytes, 'give the gateway another --data');
      writeFileSync(path, '');
    }
    const received = fileSize(path) ?? 0;
    if (offset !== received) {
      throw new CiphermaxError('CONFLICT', `This upload has ${received} bytes so far. Go on from there.`);
    }
    // By position, so that a connection that was given up, and still delivers, does no harm.
    await pipeline(limited(body, bytes - offset), createWriteStream(path, { flags: 'r+', start: offset }));
    if (fileSize(path) === bytes) this.takeIn(id, path, bytes);
    return isWhole() ? { received: bytes, complete: true } : { received: fileSize(path) ?? 0, complete: false };
  }

  touch(): void {
    touch(join(this.path, RECORD));
  }

  remove(): void {
    removeWhole(this.path);
  }

  /** At once, so that only one key is in memory at a time. */
  private takeIn(id: KeyId, upload: string, length: number): void {
    const layout = evaluationKeyLayout(id);
    const bytes = borrowBytes(length);
    const file = openSync(upload, 'r');
    try {
      const parts = readKey(this.owner, layout, bytes.subarray(0, readSync(file, bytes)));
      const scoped = saveKey(this.scoped, layout, (places) => places.forEach((place, i) => place.set(parts[i])));
      storeFile(this.pathOf(layout.name), scoped, { flush: true });
      returnBytes(scoped);
    } finally {
      closeSync(file);
      returnBytes(bytes);
      rmSync(upload, { force: true });
    }
  }

  private pathOf(name = ''): string {
    return this.folder.evaluationPath(this.scoped, name);
  }

  private wholeKeys(): { name: string; bytes: number }[] {
    const names = namesIn(this.pathOf()).map((file) => file.slice(0, -'.key'.length));
    return names.map((name) => ({ name, bytes: fileSize(this.pathOf(name)) ?? 0 }));
  }

  private parts(): { name: string; bytes: number; path: string }[] {
    return namesIn(this.uploads).map((file) => {
      const [name, bytes] = file.split('@');
      return { name, bytes: Number(bytes), path: join(this.uploads, file) };
    });
  }
}

/** Those of one user. */
export class KeySets {
  private readonly path: string;

  constructor(
    data: string,
    private readonly user: User,
  ) {
    this.path = userFolder(data, user.id, 'keys');
  }

  get bytes(): number {
    return this.all().reduce((total, { bytes }) => total + bytes, 0);
  }

  all(): KeySet[] {
    return namesIn(this.path).flatMap((id) => this.find(id) ?? []);
  }

  get(id: string): KeySet {
    const found = this.find(id);
    if (!found) throw notFound('key set');
    return found;
  }

  /** The same one for the same keys. */
  open(header: OwnerHeader, served: Params): KeySet {
    if (header.params !== served.name) {
      throw badArgument('the parameters', `${served.name}, which this gateway serves`, header.params);
    }
    const { keyFingerprint } = readOwner('key set', header);
    const id = createHash('sha256')
      .update([this.user.id, served.fingerprint, keyFingerprint].join())
      .digest('hex')
      .slice(0, 32);
    if (!this.find(id)) {
      if (this.all().length >= MAX_KEY_SETS) {
        throw new OverLimit(`You have ${MAX_KEY_SETS} key sets on this gateway. Delete one that you no longer use.`);
      }
      mkdirSync(join(this.path, id, 'uploads'), { recursive: true });
      storeFile(join(this.path, id, RECORD), JSON.stringify(header), { flush: true });
    }
    const keySet = this.get(id);
    keySet.touch();
    return keySet;
  }

  checkRoom(bytes: number): void {
    if (bytes === 0) return;
    const needed = this.bytes + bytes;
    const limit = this.user.limits.keyBytes;
    if (needed <= limit) return;
    const cause = `Your keys on this gateway would take ${formatBytes(needed)}, and your limit is ${formatBytes(limit)}`;
    throw new CiphermaxError('TOO_LARGE', `${cause}. Delete a key set that you no longer use, or ${ASK_OWNER}.`);
  }

  private find(id: string): KeySet | undefined {
    const path = join(this.path, id);
    const { data } = keySetRequestSchema.safeParse(parseJson(String(readIfPresent(join(path, RECORD)))));
    return data && new KeySet(id, readOwner('key set', data), path);
  }
}

/** Those of removed users go this way too. A user who comes back sends them again. */
export function removeUnusedKeys(data: string, user: string): void {
  const folder = userFolder(data, user, 'keys');
  for (const path of namesIn(folder).map((id) => join(folder, id))) {
    if (Math.min(ageOf(path), ageOf(join(path, RECORD))) > UNUSED_MS) removeWhole(path);
  }
}
