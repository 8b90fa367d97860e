import { CiphermaxError } from '../support/errors.js';
import { CHECKSUM_BYTES, damaged, digestOf } from '../he/formats/container.js';
import type { Owner } from '../he/formats/owner.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import { evaluationKeyBytes, evaluationKeyLayout, loadKey } from '../he/keys/public-keys.js';
import type { Poly } from '../he/ring/poly.js';
import type { Ring } from '../he/ring/ring.js';
import { keyShape } from './dry-run.js';
import { mapKeyFile, type KeyFile } from './key-files.js';
import type { Assignment, KeyReference } from './worker.js';

interface Wanted {
  readonly id: KeyId;
  readonly reference: KeyReference;
  /** Holds the digest, so that no client can pass its own key off as another's. */
  readonly slot: string;
}

type KeySource = Pick<Assignment, 'readKey'> & { readonly checkAbort?: () => void };

/** The keys of one job. */
export interface JobKeys {
  get(id: KeyId): Poly;
  /** Throws if one's file was written to since it was checked, so that a result may be wrong. */
  checkUnchanged(): void;
}

interface Held {
  readonly key: Poly;
  /** Only while the key is read from there. */
  readonly file?: KeyFile;
}

/** Their checksums are taken side by side, and an abort waits for no more than these. */
const KEYS_AT_ONCE = 16;

/** Evaluation keys on a device, of any number of clients. Those unused for longest go first. */
export class KeyCache {
  bytes = 0;
  private readonly keys = new Map<string, Held>();

  /** One job's keys may exceed the budget. */
  constructor(
    private readonly ring: Ring,
    private readonly budget: number,
  ) {}

  /** Makes room for a job's keys, and says how many bytes they will add. */
  reserve(owner: Owner, ids: readonly KeyId[], offered: readonly KeyReference[]): { wanted: Wanted[]; bytes: number } {
    const wanted = ids.map((id) => {
      const reference = offered.find(({ name }) => name === keyName(id));
      if (!reference) throw missingKey(keyName(id), owner);
      return { id, reference, slot: [owner.keyFingerprint, reference.name, reference.digest].join() };
    });
    for (const { slot } of wanted) if (this.keys.get(slot)?.file?.changed()) this.drop(slot);
    const lacking = wanted.filter(({ slot }) => !this.keys.has(slot));
    const packs = this.ring.native!.packsKeys();
    const bytesOf = (id: KeyId): number =>
      packs ? evaluationKeyBytes(owner.params, id) : keyShape(owner.params, id).bytes;
    const bytes = lacking.reduce((total, { id }) => total + bytesOf(id), 0);
    for (const slot of this.keys.keys()) {
      if (this.bytes + bytes <= this.budget) break;
      if (!wanted.some((entry) => entry.slot === slot)) this.drop(slot);
    }
    return { wanted, bytes };
  }

  async load(owner: Owner, wanted: readonly Wanted[], run: KeySource): Promise<JobKeys> {
    const lacking = wanted.filter(({ slot }) => !this.keys.has(slot));
    const inFiles = lacking.filter(({ reference }) => reference.path);
    for (let first = 0; first < inFiles.length; first += KEYS_AT_ONCE) {
      run.checkAbort?.();
      this.addFiles(owner, inFiles.slice(first, first + KEYS_AT_ONCE));
    }
    for (const entry of lacking.filter(({ reference }) => !reference.path)) {
      this.add(entry, { key: this.parse(owner, entry, await run.readKey(entry.reference)) });
    }
    const byName = new Map<string, Held>();
    for (const { reference, slot } of wanted) {
      const held = this.keys.get(slot)!;
      // A map keeps the order of insertion, so this makes it the last to go.
      this.keys.delete(slot);
      this.keys.set(slot, held);
      byName.set(reference.name, held);
    }
    const checkUnchanged = (): void => {
      for (const [name, { file }] of byName) if (file?.changed()) throw changedKey(name);
    };
    return { get: (id) => byName.get(keyName(id))!.key, checkUnchanged };
  }

  private addFiles(owner: Owner, wanted: readonly Wanted[]): void {
    const native = this.ring.native!;
    const files = wanted.map(({ reference }) => mapKeyFile(this.ring, reference.path!));
    const checksums = native.checksums(files.map(({ bytes }) => bytes.subarray(0, -CHECKSUM_BYTES)));
    files.forEach((file, i) => {
      const checksum = checksums?.subarray(i * CHECKSUM_BYTES, (i + 1) * CHECKSUM_BYTES);
      const key = this.parse(owner, wanted[i], file.bytes, checksum);
      this.add(wanted[i], { key, file: native.packsKeys() ? file : undefined });
    });
  }

  private add({ slot }: Wanted, held: Held): void {
    this.keys.set(slot, held);
    this.bytes += held.key.bytes;
  }

  private drop(slot: string): void {
    const { key } = this.keys.get(slot)!;
    this.keys.delete(slot);
    this.bytes -= key.bytes;
    this.ring.free(key);
  }

  private parse(owner: Owner, { id, reference }: Wanted, bytes: Uint8Array, checksum?: Uint8Array): Poly {
    const { name, digest, path } = reference;
    try {
      if (digestOf(bytes) !== digest) throw damaged('evaluation key', 'it is not the one that the job names');
      return loadKey(this.ring, owner, evaluationKeyLayout(id), bytes, checksum);
    } catch (error) {
      if (!(error instanceof CiphermaxError && error.code === 'BAD_FILE')) throw error;
      const remedy = 'A client with the secret key makes it again once the file is deleted.';
      throw new CiphermaxError('BAD_FILE', `${path ?? `${name}.key`}: ${error.message} ${remedy}`);
    }
  }
}

function changedKey(name: string): CiphermaxError {
  const remedy = 'Run the job again, and write to keys only while none is running';
  return new CiphermaxError('BAD_FILE', `The file ${name}.key was written to while a job used it. ${remedy}.`);
}

function missingKey(name: string, { keyFingerprint }: Owner): CiphermaxError {
  return new CiphermaxError(
    'MISSING_KEY',
    `The job needs the evaluation key ${name} of the key set ${keyFingerprint}, which is not there. ` +
      'Where the secret key is, run `ciphermax keygen --job FILE`, or `makeKeys` for a plan or a program. ' +
      'Then copy the public keys again, with `ciphermax keygen --public DIR`.',
  );
}
