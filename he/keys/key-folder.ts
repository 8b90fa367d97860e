// Keys on disk, in a folder for each parameter set:
//   secret.key, public.key, evaluation/<key fingerprint>/<name>.key
// A file appears whole or not at all, and only a copy is ever replaced, so processes can share a folder.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { readBorrowed } from '../../support/borrowed-bytes.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { checkDiskRoom } from '../../support/disk-room.js';
import { explainPathError } from '../../support/file-errors.js';
import { PRIVATE_MODE, putUnlessPresent, storeBeside, storeFile } from '../../support/output-file.js';
import { CHECKSUM_BYTES, declaredLength, digestOf, PREFIX_BYTES } from '../formats/container.js';
import type { Owner } from '../formats/owner.js';
import type { Params } from '../params.js';
import { findKeyPlaces } from './key-places.js';
import { ownerOfPublicKey } from './public-keys.js';

/** Above any key of any parameter set. */
export const MAX_KEY_BYTES = 2 ** 28;

/** `cause` is the system's error. */
export function unusableKeyFile(path: string, cause: unknown): unknown {
  return explainPathError(cause, 'use', path, 'move the key folder and name its new place with --keys');
}

export class KeyFolder {
  readonly path: string;
  /** Holds evaluation/. It is `path`, but for the default folder. */
  readonly cachedPath: string;
  readonly secretPath: string;
  readonly publicPath: string;

  constructor(
    readonly params: Params,
    root?: string,
  ) {
    if (root !== undefined && (typeof root !== 'string' || !root))
      throw badArgument('keys', 'the path of a folder', root);
    const { kept, cached } = findKeyPlaces(params.name, root);
    this.path = kept;
    this.cachedPath = cached;
    this.secretPath = join(this.path, 'secret.key');
    this.publicPath = join(this.path, 'public.key');
  }

  evaluationPath({ keyFingerprint }: Owner, name = ''): string {
    return join(this.cachedPath, 'evaluation', keyFingerprint, name && `${name}.key`);
  }

  /** The key set that the public key belongs to. */
  async owner(): Promise<Owner> {
    if (!fs.existsSync(this.publicPath)) {
      const remedy = 'Check --keys and --params, or fill the folder with `ciphermax keygen --public DIR`.';
      throw new CiphermaxError('MISSING_KEY', `There are no keys in ${this.path}. ${remedy}`);
    }
    return { params: this.params, keyFingerprint: (await this.load(this.publicPath, ownerOfPublicKey)).keyFingerprint };
  }

  /** The SHA-256 of the public key's file, as `sha256sum` gives it. Unlike the key set's name, it cannot be forged. */
  publicDigest(): Promise<string> {
    return this.load(this.publicPath, (bytes) => createHash('sha256').update(bytes).digest('hex'));
  }

  /** What `parse` makes of a key file. Its errors name the file. */
  async load<T>(
    path: string,
    parse: (bytes: Uint8Array) => T,
    read: (path: string) => Promise<Uint8Array> = readFile,
  ): Promise<T> {
    try {
      if (fs.statSync(path).size > MAX_KEY_BYTES)
        throw new CiphermaxError('BAD_FILE', 'It is too large for a key. Move it away.');
      return parse(await read(path));
    } catch (error) {
      throw this.explain(error, path);
    }
  }

  /** An evaluation key's file, in borrowed bytes. */
  borrow(path: string): Promise<Uint8Array> {
    return this.load(path, (bytes) => bytes, readBorrowed);
  }

  /** The digest of a key file, without reading it all. Undefined if it is absent or cut short. */
  digest(path: string): string | undefined {
    if (!fs.existsSync(path)) return undefined;
    const file = fs.openSync(path, 'r');
    try {
      const { size } = fs.fstatSync(file);
      const prefix = Buffer.alloc(PREFIX_BYTES);
      const tail = Buffer.alloc(CHECKSUM_BYTES);
      fs.readSync(file, prefix, 0, prefix.length, 0);
      fs.readSync(file, tail, 0, tail.length, Math.max(0, size - tail.length));
      return declaredLength('key', prefix) === size ? digestOf(tail) : undefined;
    } catch (error) {
      if (error instanceof CiphermaxError) return undefined;
      throw this.explain(error, path);
    } finally {
      fs.closeSync(file);
    }
  }

  /** Leaves a whole file that is there already. */
  add(path: string, bytes: Uint8Array): void {
    this.write(path, bytes, (temporary) => this.putUnlessWhole(temporary, path));
  }

  /** The same for an evaluation key, while the next one is being made. */
  async addBeside(path: string, bytes: Uint8Array): Promise<void> {
    try {
      await storeBeside(path, bytes, (temporary) => this.putUnlessWhole(temporary, path));
    } catch (error) {
      throw this.explain(error, path);
    }
  }

  /** Makes a file equal to these bytes, and tells whether it took the place of other contents. */
  mirror(path: string, bytes: Uint8Array): boolean {
    let size: number | undefined;
    try {
      size = fs.statSync(path, { throwIfNoEntry: false })?.size;
      if (size === bytes.length && fs.readFileSync(path).equals(bytes)) return false;
    } catch (error) {
      throw this.explain(error, path);
    }
    this.write(path, bytes, (temporary) => fs.renameSync(temporary, path));
    return size !== undefined;
  }

  private putUnlessWhole(temporary: string, path: string): void {
    // A crash can leave a key cut short.
    if (path !== this.secretPath && fs.existsSync(path) && !this.digest(path)) fs.rmSync(path, { force: true });
    putUnlessPresent(temporary, path);
  }

  private write(path: string, bytes: Uint8Array, putInPlace: (temporary: string) => void): void {
    const secret = path === this.secretPath;
    try {
      // Only the secret key is flushed: the others can be made again.
      storeFile(path, bytes, secret ? { mode: PRIVATE_MODE, flush: true, putInPlace } : { putInPlace });
    } catch (error) {
      throw this.explain(error, path);
    }
  }

  checkRoom(owner: Owner, bytes: number): void {
    const folder = this.evaluationPath(owner);
    try {
      fs.mkdirSync(folder, { recursive: true });
    } catch (error) {
      throw this.explain(error, folder);
    }
    checkDiskRoom(folder, 'new keys', bytes, `move ${this.cachedPath} to a larger disk and leave a link in its place`);
  }

  private explain(error: unknown, path: string): unknown {
    if (error instanceof CiphermaxError) return new CiphermaxError(error.code, `${path}: ${error.message}`);
    return unusableKeyFile(path, error);
  }
}
