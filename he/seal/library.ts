// A client whose secret key, encryption and decryption are Microsoft SEAL's.
import { CiphermaxError } from '../../support/errors.js';
import type { Target } from '../evaluator.js';
import { expand, type PackedCiphertext } from '../formats/ciphertexts.js';
import type { Decryptor, Encryptor } from '../keys/key-holder.js';
import type { SecretKey } from '../keys/secret-key.js';
import { looksUniformTernary } from '../keys/ternary.js';
import type { Ring } from '../ring/ring.js';
import { fromSealBytes, SECRET_KEY_DATA, secretKeyFrame, toSealBytes } from './bytes.js';
import { loadSeal, sealContext, sealPrimes, type Seal } from './context.js';
import { uncompressed, type SealData } from './header.js';

/** A context takes seconds to build and much of WebAssembly's memory. Jobs need one for inputs and one for results. */
const MAX_CONTEXTS = 3;

/** The coefficients of a SEAL secret key whose first prime is ours. */
export function secretOfSealKey(ring: Ring, data: SealData): Int8Array {
  const { degree, name, primes } = ring.params;
  const bytes = uncompressed('SEAL secret key', data, SECRET_KEY_DATA + 8 * degree * primes.length);
  const limb = bytes?.subarray(SECRET_KEY_DATA, SECRET_KEY_DATA + 8 * degree);
  const coefficients = ring.scope(() => {
    const { handle } = ring.allocate({ limbs: 1, special: 0 });
    const whole = limb?.length === 8 * degree && ring.native!.write(handle, 0, limb);
    return whole ? ring.native!.coefficients(handle) : undefined;
  });
  if (coefficients && looksUniformTernary(coefficients)) return Int8Array.from(coefficients);
  throw new CiphermaxError(
    'BAD_FILE',
    `This is not a SEAL secret key that is uniform ternary on the primes of "${name}", and no other is secure. ` +
      "Make one with SEAL's KeyGenerator, in a context on `plan.primes`.",
  );
}

/** A secret key in SEAL's bytes, for the context of a level. */
function sealKeyOf(ring: Ring, secret: SecretKey, level: number): Uint8Array {
  const { degree } = ring.params;
  const bytes = secretKeyFrame(degree, sealPrimes(ring.params, level));
  ring.scope(() => {
    const { handle } = ring.lift({ limbs: level + 1, special: 1 }, () => secret.coefficients('dense'));
    for (let limb = 0, at = SECRET_KEY_DATA; at < bytes.length; limb++) {
      ring.native!.read(handle, limb, bytes.subarray(at, (at += 8 * degree)));
    }
  });
  return bytes;
}

/** SEAL's objects for one level. */
class Stage {
  readonly context: ReturnType<Seal['Context']>;
  readonly encoder: ReturnType<Seal['CKKSEncoder']>;
  readonly encryptor: ReturnType<Seal['Encryptor']>;
  readonly decryptor: ReturnType<Seal['Decryptor']>;

  constructor(seal: Seal, ring: Ring, secret: SecretKey, level: number) {
    this.context = sealContext(seal, ring.params, level);
    const key = seal.SecretKey();
    key.loadArray(this.context, sealKeyOf(ring, secret, level));
    const generator = seal.KeyGenerator(this.context, key);
    const publicKey = generator.createPublicKey();
    this.encoder = seal.CKKSEncoder(this.context);
    this.encryptor = seal.Encryptor(this.context, publicKey, key);
    this.decryptor = seal.Decryptor(this.context, key);
    for (const object of [publicKey, generator, key]) object.delete();
  }

  delete(): void {
    for (const object of [this.decryptor, this.encryptor, this.encoder, this.context]) object.delete();
  }
}

class SealCipher implements Encryptor, Decryptor {
  private readonly stages = new Map<number, Stage>();

  constructor(
    private readonly seal: Seal,
    private readonly ring: Ring,
    private readonly secret: SecretKey,
  ) {}

  encrypt(values: Float64Array, { level, scale }: Target): PackedCiphertext {
    const { seal, ring } = this;
    const { encoder, encryptor } = this.stageAt(level);
    const plain = seal.PlainText();
    const cipher = seal.CipherText();
    try {
      const slots = Float64Array.from({ length: ring.params.slots }, (_, slot) => values[slot % values.length]);
      encoder.encode(slots, scale, plain);
      encryptor.encryptSymmetric(plain, cipher);
      return fromSealBytes(ring.params, cipher.saveArray(seal.ComprModeType.none));
    } finally {
      for (const object of [plain, cipher]) object.delete();
    }
  }

  decrypt(ciphertext: PackedCiphertext): Float64Array {
    const { seal, ring } = this;
    const { context, encoder, decryptor } = this.stageAt(ciphertext.level);
    const plain = seal.PlainText();
    const cipher = seal.CipherText();
    try {
      cipher.loadArray(context, toSealBytes(ring.params, expand(ring, ciphertext)));
      decryptor.decrypt(cipher, plain);
      return encoder.decode(plain);
    } finally {
      for (const object of [plain, cipher]) object.delete();
    }
  }

  close(): void {
    for (const stage of this.stages.values()) stage.delete();
    this.stages.clear();
  }

  private stageAt(level: number): Stage {
    if (!this.stages.has(level)) {
      if (this.stages.size === MAX_CONTEXTS) this.close();
      this.stages.set(level, new Stage(this.seal, this.ring, this.secret, level));
    }
    return this.stages.get(level)!;
  }
}

export class SealLibrary {
  private constructor(
    private readonly seal: Seal,
    private readonly ring: Ring,
  ) {}

  static async open(ring: Ring): Promise<SealLibrary> {
    return new SealLibrary(await loadSeal(), ring);
  }

  newSecret(): Int8Array {
    const { seal, ring } = this;
    const context = sealContext(seal, ring.params, 0);
    const generator = seal.KeyGenerator(context);
    const key = generator.secretKey();
    const secret = secretOfSealKey(ring, key.saveArray(seal.ComprModeType.none));
    for (const object of [key, generator, context]) object.delete();
    return secret;
  }

  cipherFor(secret: SecretKey): Encryptor & Decryptor {
    return new SealCipher(this.seal, this.ring, secret);
  }
}
