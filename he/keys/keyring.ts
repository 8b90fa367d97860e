// A client's keys: those of a folder, with the secret key if it is there.
import { existsSync } from 'node:fs';
import { setImmediate as breathe } from 'node:timers/promises';
import { returnBytes } from '../../support/borrowed-bytes.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainAllocation } from '../../support/memory.js';
import { checkOwner, type Owner } from '../formats/owner.js';
import { paramsNamed } from '../params.js';
import { Ring } from '../ring/ring.js';
import type { SealData } from '../seal/header.js';
import { SealLibrary, secretOfSealKey } from '../seal/library.js';
import { KeyFolder } from './key-folder.js';
import type { PackedCiphertext } from '../formats/ciphertexts.js';
import { KeyHolder, type Decryptor, type Encryptor } from './key-holder.js';
import { keyName, type KeyId } from './key-id.js';
import { checkRoomToMake, checkRoomToOpen, KEYS_BEING_WRITTEN } from './key-memory.js';
import { PublicEncryptor } from './public-encryptor.js';
import { evaluationKeyBytes, ownerOfPublicKey } from './public-keys.js';
import { SecretKey } from './secret-key.js';

export interface KeyringOptions {
  readonly params?: string;
  readonly keys?: string;
  readonly client?: 'native' | 'seal';
  readonly threads?: number;
  /** A secret key in SEAL's bytes, which the folder must take or already have. */
  readonly sealSecretKey?: SealData;
}

/** `create` and `any` make a key set in a folder that has none. `encrypt` and `any` get by with the public key. */
export type KeyringUse = 'create' | 'decrypt' | 'encrypt' | 'any';

export interface KeyWatch {
  readonly onFraction?: (fraction: number) => void;
  readonly signal?: AbortSignal;
}

const MAKE_KEYS_THERE = 'Call `makeKeys` where it is, and copy them here with `ciphermax keygen --public DIR`';

async function checkPublicKey(folder: KeyFolder, holder: KeyHolder): Promise<void> {
  const remedy = 'Delete it, and `ciphermax keygen` makes it again';
  await folder.load(folder.publicPath, (bytes) => {
    const named = ownerOfPublicKey(bytes).keyFingerprint === holder.secret.keyFingerprint;
    if (named && holder.ownsPublicKey(bytes)) return;
    const danger = 'Others may be able to read what was encrypted with it';
    throw new CiphermaxError(
      'WRONG_KEY',
      `This is not a public key of the secret key beside it. ${danger}. ${remedy}.`,
    );
  });
}

function noSecretKey({ path }: KeyFolder, use: KeyringUse, hasPublic: boolean): CiphermaxError {
  const missing = (remedy: string): CiphermaxError =>
    new CiphermaxError('MISSING_KEY', `There is no secret key in ${path}. ${remedy}.`);
  const name = 'Name the folder that has it with --keys and --params';
  if (use === 'decrypt') return missing(`${name}. A new key cannot read what was encrypted before`);
  return missing(
    hasPublic ? `${name}, or an empty folder for a new key` : 'Run `ciphermax keygen`, or check --keys and --params',
  );
}

export class Keyring {
  private constructor(
    readonly folder: KeyFolder,
    readonly owner: Owner,
    readonly encryptor: Encryptor,
    private readonly ring: Ring,
    private readonly secretSide?: { readonly holder: KeyHolder; readonly decryptor: Decryptor },
  ) {}

  static async open(options: KeyringOptions, use: KeyringUse): Promise<Keyring> {
    const { keys, client = 'native', threads } = options;
    if (client !== 'native' && client !== 'seal') throw badArgument('client', 'native or seal', client);
    const folder = new KeyFolder(paramsNamed(options.params), keys);
    checkRoomToOpen(folder.params, threads);
    const ring = Ring.open(folder.params, { device: 'cpu', threads });
    try {
      // The public key is written second, so it is looked for first.
      const hasPublic = existsSync(folder.publicPath);
      const hasSecret = existsSync(folder.secretPath);
      const creates = !hasPublic && (use === 'create' || use === 'any');
      if (hasSecret || creates) return await Keyring.withSecret(folder, ring, options, use);
      const publicServes =
        (use === 'encrypt' || use === 'any') && client === 'native' && options.sealSecretKey === undefined;
      if (hasPublic && publicServes) return await Keyring.withPublic(folder, ring);
      throw noSecretKey(folder, use, hasPublic);
    } catch (error) {
      ring.close();
      throw explainAllocation('Opening the keys', error);
    }
  }

  private static async withSecret(
    folder: KeyFolder,
    ring: Ring,
    options: KeyringOptions,
    use: KeyringUse,
  ): Promise<Keyring> {
    const { params } = folder;
    const seal = options.client === 'seal' ? await SealLibrary.open(ring) : undefined;
    const given = options.sealSecretKey === undefined ? undefined : secretOfSealKey(ring, options.sealSecretKey);
    if (!existsSync(folder.secretPath))
      folder.add(folder.secretPath, new SecretKey(params, given ?? seal?.newSecret()).save());
    const secret = await folder.load(folder.secretPath, (bytes) => {
      const key = SecretKey.load(bytes);
      checkOwner('secret key', key, { params, keyFingerprint: key.keyFingerprint });
      return key;
    });
    if (given && secret.coefficients('dense').some((value, i) => value !== given[i])) {
      throw new CiphermaxError('WRONG_KEY', `${folder.path} holds another secret key. Give this one an empty folder.`);
    }
    const owner = { params, keyFingerprint: secret.keyFingerprint };
    const holder = new KeyHolder(ring, secret);
    if (!existsSync(folder.publicPath)) folder.add(folder.publicPath, holder.makePublicKey());
    // What is stored stays readable, whatever has become of the public key.
    else if (use !== 'decrypt') await checkPublicKey(folder, holder);
    const cipher = seal?.cipherFor(secret) ?? holder;
    return new Keyring(folder, owner, cipher, ring, { holder, decryptor: cipher });
  }

  private static async withPublic(folder: KeyFolder, ring: Ring): Promise<Keyring> {
    const owner = await folder.owner();
    const encryptor = await folder.load(folder.publicPath, (bytes) => new PublicEncryptor(ring, owner, bytes));
    return new Keyring(folder, owner, encryptor, ring);
  }

  get hasSecret(): boolean {
    return this.secretSide !== undefined;
  }

  get decryptor(): Decryptor {
    return this.needSecret().decryptor;
  }

  isIntact(ciphertext: PackedCiphertext): boolean {
    return this.needSecret().holder.isIntact(ciphertext);
  }

  /** Compares the folder's public key with the secret key. `open` does so too, unless it opens to decrypt. */
  checkPublicKey(): Promise<void> {
    return checkPublicKey(this.folder, this.needSecret().holder);
  }

  /** Makes the evaluation keys that the folder lacks, and returns how many those were. */
  async addKeys(ids: readonly KeyId[], { onFraction, signal }: KeyWatch = {}): Promise<number> {
    const { folder, owner } = this;
    const pathOf = (id: KeyId): string => folder.evaluationPath(owner, keyName(id));
    const bytesOf = (id: KeyId): number => evaluationKeyBytes(owner.params, id);
    const lacking = ids.filter((id) => !folder.digest(pathOf(id)));
    if (lacking.length === 0) return 0;
    const { holder } = this.needSecret(`Making ${lacking.length} evaluation keys`, MAKE_KEYS_THERE);
    const total = lacking.reduce((bytes, id) => bytes + bytesOf(id), 0);
    folder.checkRoom(owner, total);
    checkRoomToMake(Math.max(...lacking.map(bytesOf)));
    let done = 0;
    const writes: Promise<void>[] = [];
    try {
      for (const id of lacking) {
        onFraction?.(done / total);
        await Promise.all([breathe(), writes.at(-KEYS_BEING_WRITTEN)]);
        signal?.throwIfAborted();
        // Another call may have made it meanwhile.
        if (!folder.digest(pathOf(id))) {
          const bytes = holder.makeEvaluationKey(id);
          writes.push(folder.addBeside(pathOf(id), bytes).then(() => returnBytes(bytes)));
        }
        // A failure is met when its turn comes.
        writes.at(-1)?.catch(() => undefined);
        done += bytesOf(id);
      }
      await Promise.all(writes);
    } catch (error) {
      await Promise.allSettled(writes);
      throw explainAllocation('Making keys', error);
    }
    onFraction?.(1);
    return lacking.length;
  }

  close(): void {
    this.encryptor.close?.();
    this.ring.close();
  }

  private needSecret(
    work = 'This',
    remedy = 'Name the folder that has it with `keys`',
  ): NonNullable<Keyring['secretSide']> {
    if (this.secretSide) return this.secretSide;
    const message = `${work} takes the secret key, and ${this.folder.path} has only public ones. ${remedy}.`;
    throw new CiphermaxError('MISSING_KEY', message);
  }
}
