import { CiphermaxError } from '../support/errors.js';
import { damaged, digestOf } from '../he/formats/container.js';
import type { Owner } from '../he/formats/owner.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import { evaluationKeyLayout, loadKey } from '../he/keys/public-keys.js';
import type { Poly } from '../he/ring/poly.js';
import type { Ring } from '../he/ring/ring.js';
import { keyShape } from './dry-run.js';
import type { Assignment, KeyReference } from './worker.js';

interface Wanted {
  readonly id: KeyId;
  readonly reference: KeyReference;
  /** Holds the digest, so that no client can pass its own key off as another's. */
  readonly slot: string;
}

/** Evaluation keys on a device, of any number of clients. Those unused for longest go first. */
export class KeyCache {
  private readonly keys = new Map<string, Poly>();
  private bytes = 0;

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

  /** Gives the keys by name. */
  async load(owner: Owner, wanted: readonly Wanted[], read: Assignment['readKey']): Promise<Map<string, Poly>> {
    const byName = new Map<string, Poly>();
    for (const { id, reference, slot } of wanted) {
      const key = this.keys.get(slot) ?? this.add(owner, id, reference, await read(reference));
      // A map keeps the order of insertion, so this makes it the last to go.
      this.keys.delete(slot);
      this.keys.set(slot, key);
      byName.set(reference.name, key);
    }
    return byName;
  }

  private add(owner: Owner, id: KeyId, { name, digest }: KeyReference, bytes: Uint8Array): Poly {
    try {
      if (digestOf(bytes) !== digest) throw damaged('evaluation key', 'it is not the one that the job names');
      const key = loadKey(this.ring, owner, evaluationKeyLayout(id), bytes);
      this.bytes += key.bytes;
      return key;
    } catch (error) {
      if (!(error instanceof CiphermaxError && error.code === 'BAD_FILE')) throw error;
      const remedy = 'A client with the secret key makes it again once the file is deleted.';
      throw new CiphermaxError('BAD_FILE', `${name}.key: ${error.message} ${remedy}`);
    }
  }
}

function missingKey(name: string, { keyFingerprint }: Owner): CiphermaxError {
  return new CiphermaxError(
    'MISSING_KEY',
    `The job needs the evaluation key ${name} of the key set ${keyFingerprint}, which is not there. ` +
      'Run `ciphermax keygen --job FILE` where the secret key is, and copy the public keys again.',
  );
}
