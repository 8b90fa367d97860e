import { CiphermaxError } from '../support/errors.js';
import { damaged, digestOf } from '../he/formats/container.js';
import type { Owner } from '../he/formats/owner.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import { evaluationKeyLayout, loadKey } from '../he/keys/public-keys.js';
import type { Poly } from '../he/ring/poly.js';
import type { Ring } from '../he/ring/ring.js';
import { keyShape } from './dry-run.js';
import { KeyFiles } from './key-files.js';
import { KeyStream } from './key-stream.js';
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
  close?(): void;
}

/** Evaluation keys on a device, of any number of clients. Those unused for longest go first. */
export class KeyCache {
  bytes = 0;
  private readonly keys = new Map<string, Poly>();
  private readonly files = new KeyFiles();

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
    const lacking = wanted.filter(({ slot }) => !this.keys.has(slot));
    const bytes = lacking.reduce((total, { id }) => total + keyShape(owner.params, id).bytes, 0);
    for (const [slot, key] of this.keys) {
      if (this.bytes + bytes <= this.budget) break;
      if (wanted.some((entry) => entry.slot === slot)) continue;
      this.keys.delete(slot);
      this.bytes -= key.bytes;
      this.ring.free(key);
    }
    return { wanted, bytes };
  }

  /** Has every key at hand, or with no budget at all, loads those with files as they are used. */
  async load(owner: Owner, wanted: readonly Wanted[], run: KeySource): Promise<JobKeys> {
    const fromFile = ({ id, reference }: Wanted): Poly => {
      run.checkAbort?.();
      return this.parse(owner, id, reference, this.files.read(reference.path!));
    };
    if (this.budget === 0 && wanted.every(({ reference }) => reference.path)) {
      const byName = new Map(wanted.map((entry) => [entry.reference.name, entry]));
      return new KeyStream(this.ring, (id) => fromFile(byName.get(keyName(id))!));
    }
    const byName = new Map<string, Poly>();
    for (const entry of wanted) {
      const { id, reference, slot } = entry;
      const held = this.keys.get(slot);
      const key =
        held ?? (reference.path ? fromFile(entry) : this.parse(owner, id, reference, await run.readKey(reference)));
      if (!held) this.bytes += key.bytes;
      // A map keeps the order of insertion, so this makes it the last to go.
      this.keys.delete(slot);
      this.keys.set(slot, key);
      byName.set(reference.name, key);
    }
    return { get: (id) => byName.get(keyName(id))! };
  }

  private parse(owner: Owner, id: KeyId, { name, digest, path }: KeyReference, bytes: Uint8Array): Poly {
    try {
      if (digestOf(bytes) !== digest) throw damaged('evaluation key', 'it is not the one that the job names');
      return loadKey(this.ring, owner, evaluationKeyLayout(id), bytes);
    } catch (error) {
      if (!(error instanceof CiphermaxError && error.code === 'BAD_FILE')) throw error;
      const remedy = 'A client with the secret key makes it again once the file is deleted.';
      throw new CiphermaxError('BAD_FILE', `${path ?? `${name}.key`}: ${error.message} ${remedy}`);
    }
  }
}

function missingKey(name: string, { keyFingerprint }: Owner): CiphermaxError {
  return new CiphermaxError(
    'MISSING_KEY',
    `The job needs the evaluation key ${name} of the key set ${keyFingerprint}, which is not there. ` +
      'Where the secret key is, run `ciphermax keygen --job FILE`, or `makeKeys` for a plan or a program. ' +
      'Then copy the public keys again, with `ciphermax keygen --public DIR`.',
  );
}
