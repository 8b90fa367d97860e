// Records a part of a circuit when a card first meets it, and runs it by replaying the launches. These have fixed
// addresses, so the part's inputs and outputs are copied through ports, which stay where they are.
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import type { KeyLookup } from '../he/key-switcher.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import type { Poly } from '../he/ring/poly.js';
import type { Recording } from '../he/ring/recording.js';
import type { Ring } from '../he/ring/ring.js';
import { numberOf } from '../support/identity.js';
import { RecentlyUsed } from '../support/recently-used.js';
import type { Observer, Repeat } from './program.js';

interface Recorded {
  readonly recording: Recording;
  /** In their ports. */
  readonly outputs: readonly CkksCiphertext[];
  /** For progress. */
  readonly products: number;
}

/** Four conversations with a model of 30 layers. The driver holds a few megabytes for each. */
const MAX_RECORDINGS = 128;

export class Replayer {
  private readonly recorded = new RecentlyUsed<string, Recorded>(MAX_RECORDINGS, ({ recording }) => recording.free());
  private readonly ports = new Map<string, Poly>();
  /** Of the job that runs. */
  private keys?: KeyLookup;

  constructor(
    private readonly ring: Ring,
    private readonly arenaBytes: number,
  ) {}

  /**
   * For one job, whose evaluator must look its keys up through the result. A recording serves only the very keys that it
   * was made with, whatever fingerprint a job gives. A rehearsal only records, so its results hold nothing.
   */
  start(
    keys: KeyLookup,
    fingerprint: string,
    observer: Observer,
    rehearsal = false,
  ): { keys: KeyLookup; repeat: Repeat<CkksCiphertext> } {
    this.keys = keys;
    return {
      keys: (id) => this.noteKey(id, keys(id)),
      repeat: (part, inputs, body) => {
        const name = `${numberOf(part)} ${fingerprint}`;
        const given = inputs.map((input, i) => this.toPort(`input ${i}`, input));
        const record = (runs: boolean): Recorded => this.record(name, () => body(given), runs);
        const known = this.recorded.get(name) ?? record(false);
        const served = rehearsal || observer.stage('replays', () => this.replay(known));
        // What spoiled that recording may spoil the next, so this one does the work as it goes.
        const { outputs } = served ? known : record(true);
        return outputs.map((output) => ({ ...output, poly: this.ring.copy(output.poly, output.level + 1) }));
      },
    };
  }

  private noteKey(id: KeyId, key: Poly): Poly {
    this.ring.recording?.requires(keyName(id), () => this.keys!(id) === key);
    return key;
  }

  private replay({ recording, products }: Recorded): boolean {
    const { ring } = this;
    return recording.replay((share) => {
      ring.onOperation?.();
      ring.work.multiply(share * products, 0);
    });
  }

  private record(name: string, body: () => CkksCiphertext[], runs: boolean): Recorded {
    const { ring } = this;
    this.recorded.delete(name);
    const before = ring.work.products;
    const { recording, result } = ring.record(
      this.arenaBytes,
      () => body().map((output, i) => this.toPort(`output ${i}`, output)),
      runs,
    );
    const recorded = { recording, outputs: result, products: ring.work.products - before };
    if (!runs) ring.work.multiply(-recorded.products, 0);
    this.recorded.set(name, recorded);
    return recorded;
  }

  private toPort(place: string, ciphertext: CkksCiphertext): CkksCiphertext {
    const { ring, ports } = this;
    const { count, polys } = ciphertext.poly;
    const limbs = ciphertext.level + 1;
    const name = [place, count, polys, limbs].join();
    const port = ports.get(name) ?? ring.lasting(() => ring.allocate({ count, polys, limbs, special: 0 }));
    ports.set(name, port);
    return { ...ciphertext, poly: ring.copy(ciphertext.poly, limbs, port) };
  }
}
