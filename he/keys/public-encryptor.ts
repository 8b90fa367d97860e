import type { Target } from '../evaluator.js';
import type { PackedCiphertext } from '../formats/ciphertexts.js';
import type { Owner } from '../formats/owner.js';
import { sampleNoise, sampleTernary } from '../random.js';
import { packedSize, readPacked, writePacked } from '../ring/limbs.js';
import type { Poly } from '../ring/poly.js';
import { overSpecial, type Ring } from '../ring/ring.js';
import type { Encryptor } from './key-holder.js';
import { loadKey, publicKeyLayout } from './public-keys.js';

/** Encrypts with the public key alone. Its ciphertexts have no seed, so they are twice as large. */
export class PublicEncryptor implements Encryptor {
  private readonly halves: Poly[];

  constructor(
    private readonly ring: Ring,
    owner: Owner,
    publicKey: Uint8Array,
  ) {
    const layout = publicKeyLayout(ring.params);
    const key = loadKey(ring, owner, layout, publicKey);
    const bytes = new Uint8Array(packedSize(ring.params, layout.basis));
    this.halves = [0, 1].map((poly) => {
      const half = ring.lasting(() => ring.allocate(layout.basis));
      readPacked(ring, key, bytes, { item: 0, poly });
      writePacked(ring, half, bytes);
      return half;
    });
    ring.free(key);
  }

  encrypt(values: Float64Array, { level, scale }: Target): PackedCiphertext {
    const { ring } = this;
    const { degree, primes } = ring.params;
    const basis = { limbs: level + 1, special: 1 };
    return ring.scope(() => {
      const blind = ring.lift(basis, () => Float64Array.from(sampleTernary(degree)));
      const message = ring.lift(basis, () => ({ re: values, scale }));
      const [c0, c1] = this.halves.map((half, index) => {
        const noise = ring.lift(basis, () => Float64Array.from(sampleNoise(degree)));
        const terms = [[noise, 1n] as const, [message, index === 0 ? primes.at(-1)! : 0n] as const];
        const sum = ring.sum(basis, { products: [[half, blind]], terms });
        const held = ring.sum(basis, { terms: [[sum, overSpecial(ring.params, basis)]] });
        const divided = ring.divide(held, basis.limbs, basis.limbs);
        const bytes = new Uint8Array(packedSize(ring.params, divided));
        readPacked(ring, divided, bytes);
        return bytes;
      });
      return { level, scale, c0, c1 };
    });
  }
}
