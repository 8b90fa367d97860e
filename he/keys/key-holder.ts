import { coefficientsToSlots } from '../encoding.js';
import type { Target } from '../evaluator.js';
import type { PackedCiphertext } from '../formats/ciphertexts.js';
import { MAX_NOISE, newSeed, sampleNoise, SEED_BYTES } from '../random.js';
import type { Slots } from '../ring/addon.js';
import { packedSize, readPacked, writePacked, writeUniform } from '../ring/limbs.js';
import { digitSize, primeIndices, type Basis, type Poly } from '../ring/poly.js';
import { overSpecial, type Ring, type Scalar } from '../ring/ring.js';
import { checkSecurity } from '../security.js';
import { keyName, TO_SPARSE, type KeyId } from './key-id.js';
import { evaluationKeyLayout, publicKeyLayout, readKey, saveKey, type KeyLayout } from './public-keys.js';
import type { SecretKey } from './secret-key.js';

export interface Encryptor {
  /** The values repeat over the slots; their number is a power of two. */
  encrypt(values: Float64Array, target: Target): PackedCiphertext;
  close?(): void;
}

export interface Decryptor {
  decrypt(ciphertext: PackedCiphertext): Float64Array;
}

/** What sets a digit of an evaluation key apart from a plain encryption. */
interface KeyParts {
  readonly terms?: [Poly, Scalar][];
  readonly minusSecret?: Poly;
  readonly noiseFactor?: Scalar;
}

const ZERO = (): Float64Array => new Float64Array(1);

/** m(X^galois). */
function substitute(coefficients: Float64Array, galois: number): Float64Array {
  const degree = coefficients.length;
  const result = new Float64Array(degree);
  for (let i = 0; i < degree; i++) {
    const exponent = Math.imul(i, galois) & (2 * degree - 1);
    result[exponent & (degree - 1)] = exponent < degree ? coefficients[i] : -coefficients[i];
  }
  return result;
}

/** Everything that needs the secret key: making the other keys, encrypting and decrypting. */
export class KeyHolder implements Encryptor, Decryptor {
  readonly #minusSecret: Poly;

  constructor(
    private readonly ring: Ring,
    readonly secret: SecretKey,
  ) {
    const all = { limbs: ring.params.primes.length, special: 0 };
    this.#minusSecret = ring.lasting(() => this.negated(all, 'dense'));
  }

  encrypt(values: Float64Array, { level, scale }: Target): PackedCiphertext {
    const seed = newSeed();
    const message = (): Slots => ({ re: values, scale });
    const basis = { limbs: level + 1, special: 0 };
    const c0 = Buffer.allocUnsafe(packedSize(this.ring.params, basis));
    this.hide(c0, basis, seed, 0, message);
    return { level, scale, c0, c1: seed };
  }

  decrypt(ciphertext: PackedCiphertext): Float64Array {
    const { ring } = this;
    // Two limbs hold any value below 2^49 at the default scale.
    const basis = { limbs: Math.min(2, ciphertext.level + 1), special: 0 };
    const coefficients = (): Float64Array => ring.native!.coefficients(this.minusMessage(basis, ciphertext).handle);
    return coefficientsToSlots(ring.scope(coefficients), -ciphertext.scale);
  }

  /** Whether all its limbs hold one and the same message, of at most 53 bits. Decrypting reads only two of them. */
  isIntact(ciphertext: PackedCiphertext): boolean {
    const basis = { limbs: ciphertext.level + 1, special: 0 };
    return this.ring.scope(() => this.isSmall(this.minusMessage(basis, ciphertext), Number.MAX_SAFE_INTEGER));
  }

  makePublicKey(): Uint8Array {
    const layout = publicKeyLayout(this.ring.params);
    return this.makeKey(layout, (bytes, seed) => this.hide(bytes, layout.basis, seed, 0, ZERO));
  }

  /**
   * Whether a public key is an encryption of zero under this secret. The fingerprint in its header cannot tell, since
   * anyone can copy that. At each prime, b + a·s must be one and the same small polynomial.
   */
  ownsPublicKey(bytes: Uint8Array): boolean {
    const { ring } = this;
    const layout = publicKeyLayout(ring.params);
    const [seed, packed] = readKey(this.secret, layout, bytes);
    return ring.scope(() => this.isSmall(this.minusMessage(layout.basis, { c0: packed, c1: seed }), MAX_NOISE));
  }

  /** Digit d encrypts P times the source secret, at the primes of that digit only. The key is held over P. */
  makeEvaluationKey(id: KeyId): Uint8Array {
    const { ring } = this;
    const toSparse = id.kind === 'to-sparse';
    if (toSparse && keyName(id) !== keyName(TO_SPARSE)) throw new RangeError('The sparse secret is safe at q0·p only.');
    const primes = primeIndices(ring.params, id).map((index) => ring.params.primes[index]);
    checkSecurity(ring.params, toSparse ? 'sparse' : 'dense', primes);
    const layout = evaluationKeyLayout(id);
    const size = digitSize({ limbs: id.limbs, count: id.digits });
    return ring.scope(() => {
      const source = this.sourceOf(id, layout.basis);
      const under = toSparse ? this.negated(layout.basis, 'sparse') : this.#minusSecret;
      return this.makeKey(layout, (bytes, seed, digit) => {
        const gadget: Scalar = (_, index) => (index < id.limbs && Math.floor(index / size) === digit ? 1n : 0n);
        const noiseFactor = overSpecial(ring.params, id);
        this.hide(bytes, layout.basis, seed, digit, ZERO, {
          terms: [[source, gadget]],
          minusSecret: under,
          noiseFactor,
        });
      });
    });
  }

  private minusMessage(basis: Basis, { c0, c1 }: Pick<PackedCiphertext, 'c0' | 'c1'>): Poly {
    const { ring } = this;
    const [b, a] = [ring.allocate(basis), ring.allocate(basis)];
    writePacked(ring, b, c0);
    if (c1.length === SEED_BYTES) writeUniform(ring, a, c1, 0);
    else writePacked(ring, a, c1);
    return ring.sum(basis, { products: [[a, this.#minusSecret]], terms: [[b, -1n]] });
  }

  /** Whether it is the same polynomial at each prime, with no coefficient beyond `limit`. */
  private isSmall(poly: Poly, limit: number): boolean {
    const { ring } = this;
    const coefficients = ring.native!.coefficients(poly.handle);
    if (coefficients.some((value) => Math.abs(value) > limit)) return false;
    const basis = { limbs: poly.limbs, special: poly.special };
    const [expected, actual] = [ring.lift(basis, () => coefficients), poly].map((side) => {
      const bytes = Buffer.allocUnsafe(packedSize(ring.params, basis));
      readPacked(ring, side, bytes);
      return bytes;
    });
    return expected.equals(actual);
  }

  private makeKey(
    layout: KeyLayout,
    writeItem: (bytes: Uint8Array, seed: Uint8Array, item: number) => void,
  ): Uint8Array {
    return saveKey(this.secret, layout, ([seed, ...items]) => {
      seed.set(newSeed());
      items.forEach((bytes, item) => writeItem(bytes, seed, item));
    });
  }

  private sourceOf({ kind, galois }: KeyId, basis: Basis): Poly {
    if (kind === 'square') return this.ring.sum(basis, { products: [[this.#minusSecret, this.#minusSecret]] });
    return this.ring.lift(basis, () =>
      substitute(this.secret.coefficients(kind === 'from-sparse' ? 'sparse' : 'dense'), galois),
    );
  }

  private negated(basis: Basis, which: 'dense' | 'sparse'): Poly {
    return this.ring.lift(basis, () => this.secret.coefficients(which).map((value) => -value));
  }

  /** Packs b = −a·s + (e + message) · noiseFactor + terms, where the seed's stream gives a. */
  private hide(
    bytes: Uint8Array,
    basis: Basis,
    seed: Uint8Array,
    stream: number,
    message: () => Float64Array | Slots,
    { terms = [], minusSecret = this.#minusSecret, noiseFactor = 1n }: KeyParts = {},
  ): void {
    const { ring } = this;
    ring.scope(() => {
      const a = ring.allocate(basis);
      writeUniform(ring, a, seed, stream);
      const noisy = ring.lift(basis, message, sampleNoise(ring.params.degree));
      const b = ring.sum(basis, { products: [[a, minusSecret]], terms: [[noisy, noiseFactor], ...terms] });
      readPacked(ring, b, bytes);
    });
  }
}
