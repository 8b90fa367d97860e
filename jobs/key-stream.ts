// Keys for a worker that will not see them again. The first touch of fresh memory costs more than reading, checking and
// expanding a key does, so each is loaded as it is needed, into memory that the one before has left.
import { keyName, type KeyId } from '../he/keys/key-id.js';
import type { Poly } from '../he/ring/poly.js';
import type { Ring } from '../he/ring/ring.js';
import { keyShape } from './dry-run.js';

/** In limbs of 8 bytes a word: the keys of a few products and a sum, which a circuit tends to use again at once. */
const BUDGET_LIMBS = 384;
/** Loading a key a third time would cost as much as keeping it. */
const MAX_LOADS = 2;

export class KeyStream {
  /** In the order of their last use, each with the ring's count of key products at that time. */
  private readonly passing = new Map<string, { readonly key: Poly; readonly usedAt: number }>();
  private readonly kept = new Map<string, Poly>();
  private readonly loads = new Map<string, number>();

  constructor(
    private readonly ring: Ring,
    private readonly load: (id: KeyId) => Poly,
  ) {}

  /** The key stays at least until the next key switch is over. */
  get(id: KeyId): Poly {
    const name = keyName(id);
    const kept = this.kept.get(name);
    if (kept) return kept;
    const key = this.passing.get(name)?.key ?? this.fetch(name, id);
    this.passing.delete(name);
    if (this.loads.get(name)! > MAX_LOADS) this.kept.set(name, key);
    else this.passing.set(name, { key, usedAt: this.ring.work.keyLimbs });
    return key;
  }

  close(): void {
    this.ring.free([...this.passing.values(), ...this.kept.values()]);
    for (const keys of [this.passing, this.kept]) keys.clear();
  }

  private fetch(name: string, id: KeyId): Poly {
    const { ring, passing } = this;
    const budget = 8 * BUDGET_LIMBS * ring.params.degree;
    let bytes = [...passing.values()].reduce((sum, { key }) => sum + key.bytes, keyShape(ring.params, id).bytes);
    for (const [oldest, { key, usedAt }] of passing) {
      if (bytes <= budget || usedAt === ring.work.keyLimbs) break;
      passing.delete(oldest);
      ring.free(key);
      bytes -= key.bytes;
    }
    this.loads.set(name, (this.loads.get(name) ?? 0) + 1);
    return this.load(id);
  }
}
