// A client's keys: those of a folder, with the secret key if it is there.
import { existsSync, rmSync } from 'node:fs';
import { setImmediate as breathe } from 'node:timers/promises';
import { badArgument, CiphermaxError } from '../errors.js';
import { checkOwner, type Owner } from '../formats/owner.js';
import { paramsNamed } from '../params.js';
import { Ring } from '../ring/ring.js';
import { KeyFolder } from './key-folder.js';
import { KeyHolder, type Decryptor, type Encryptor } from './key-holder.js';
import { keyName, type KeyId } from './key-id.js';
import { PublicEncryptor } from './public-encryptor.js';
import { evaluationKeyLayout, ownerOfPublicKey, storedKeyBytes } from './public-keys.js';
import { SecretKey } from './secret-key.js';

export interface KeyringOptions {
  readonly params?: string;
  readonly keys?: string;
  readonly client?: 'native' | 'seal';
  readonly threads?: number;
}

/** `create` makes a secret key in a folder that has none, and `encrypt` gets by with the public key. */
export type KeyringUse = 'create' | 'decrypt' | 'encrypt';

export interface KeyWatch {
  readonly onFraction?: (fraction: number) => void;
  readonly signal?: AbortSignal;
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
    if (keys !== undefined && (typeof keys !== 'string' || !keys)) throw badArgument('keys', 'a folder', keys);
    const folder = new KeyFolder(paramsNamed(options.params), keys);
    const ring = Ring.open(folder.params, { device: 'cpu', threads });
    try {
      // The public key is written second, so it is looked for first.
      const [hasPublic, hasSecret] = [existsSync(folder.publicPath), existsSync(folder.secretPath)];
      if (hasSecret || (!hasPublic && use === 'create')) return await Keyring.withSecret(folder, ring, client);
      if (hasPublic && use === 'encrypt' && client === 'native') return await Keyring.withPublic(folder, ring);
      const remedy = hasPublic ? 'Name the folder that has it with --keys' : 'Run `ciphermax keygen`, or check --keys';
      throw new CiphermaxError('MISSING_KEY', `There is no secret key in ${folder.path}. ${remedy} and --params.`);
    } catch (error) {
      ring.close();
      throw error;
    }
  }

  private static async withSecret(folder: KeyFolder, ring: Ring, client: string): Promise<Keyring> {
    const { params } = folder;
    const seal = client === 'seal' ? await (await import('../seal/library.js')).SealLibrary.open(ring) : undefined;
    if (!existsSync(folder.secretPath)) folder.add(folder.secretPath, new SecretKey(params, seal?.newSecret()).save());
    const secret = await folder.load(folder.secretPath, (bytes) => {
      const key = SecretKey.load(bytes);
      checkOwner('secret key', key, { params, keyFingerprint: key.keyFingerprint });
      return key;
    });
    const owner = { params, keyFingerprint: secret.keyFingerprint };
    const holder = new KeyHolder(ring, secret);
    if (!existsSync(folder.publicPath)) folder.add(folder.publicPath, holder.makePublicKey());
    const cipher = seal?.cipherFor(secret) ?? holder;
    return new Keyring(folder, owner, cipher, ring, { holder, decryptor: cipher });
  }

  private static withPublic(folder: KeyFolder, ring: Ring): Promise<Keyring> {
    return folder.load(folder.publicPath, (bytes) => {
      const owner = { params: folder.params, keyFingerprint: ownerOfPublicKey(bytes).keyFingerprint };
      return new Keyring(folder, owner, new PublicEncryptor(ring, owner, bytes), ring);
    });
  }

  get hasSecret(): boolean {
    return this.secretSide !== undefined;
  }

  get decryptor(): Decryptor {
    return this.needSecret().decryptor;
  }

  /** Makes the evaluation keys that the folder lacks, and returns how many those were. */
  async addKeys(ids: readonly KeyId[], { onFraction, signal }: KeyWatch = {}): Promise<number> {
    const { folder, owner } = this;
    const pathOf = (id: KeyId): string => folder.evaluationPath(owner, keyName(id));
    const bytesOf = (id: KeyId): number => storedKeyBytes(owner.params, evaluationKeyLayout(id));
    const lacking = ids.filter((id) => !folder.digest(pathOf(id)));
    if (lacking.length === 0) return 0;
    const { holder } = this.needSecret();
    const total = lacking.reduce((bytes, id) => bytes + bytesOf(id), 0);
    folder.checkRoom(total);
    let done = 0;
    for (const id of lacking) {
      onFraction?.(done / total);
      await breathe();
      signal?.throwIfAborted();
      // Another call may have made it meanwhile, and a crash may have left it cut short.
      if (existsSync(pathOf(id)) && !folder.digest(pathOf(id))) rmSync(pathOf(id), { force: true });
      if (!existsSync(pathOf(id))) folder.add(pathOf(id), holder.makeEvaluationKey(id));
      done += bytesOf(id);
    }
    onFraction?.(1);
    return lacking.length;
  }

  close(): void {
    this.encryptor.close?.();
    this.ring.close();
  }

  private needSecret(): NonNullable<Keyring['secretSide']> {
    if (this.secretSide) return this.secretSide;
    throw new CiphermaxError('MISSING_KEY', `This takes the secret key, and ${this.folder.path} has only public ones.`);
  }
}
