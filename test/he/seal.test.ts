// Microsoft SEAL as the independent check: it makes the key, encrypts and decrypts, and we compute.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bootstrapInputLevel } from '../../he/bootstrap/layout.js';
import { refresh } from '../../he/bootstrap/refresh.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { SecretKey } from '../../he/keys/secret-key.js';
import { multiply } from '../../he/operations.js';
import { paramsNamed } from '../../he/params.js';
import { Ring } from '../../he/ring/ring.js';
import { fromSealBytes, toSealBytes } from '../../he/seal/bytes.js';
import { loadSeal, sealContext } from '../../he/seal/context.js';
import { secretOfSealKey } from '../../he/seal/library.js';
import { worstBits } from '../compare.js';
import { openKit, TOY, uniform } from './kit.js';

const LEVEL = 2;

describe.each([TOY, 'n16'])('on %s', (name) => {
  const params = paramsNamed(name);
  const { slots, scale } = params;
  const [x, y] = [uniform(slots, 1), uniform(slots, 2)];
  let kit: ReturnType<typeof openKit>;
  let sealBytesOf: (values: Float64Array) => Uint8Array;
  let sealDecrypt: (c) => Float64Array;
  const sealEncrypt = (values: Float64Array) => upload(kit.ring, [fromSealBytes(params, sealBytesOf(values))]);

  beforeAll(async () => {
    const seal = await loadSeal();
    const context = sealContext(seal, params, LEVEL, true);
    const generator = seal.KeyGenerator(context);
    const encoder = seal.CKKSEncoder(context);
    const encryptor = seal.Encryptor(context, generator.createPublicKey());
    const decryptor = seal.Decryptor(context, generator.secretKey());
    const ring = Ring.open(params, { device: 'cpu' });
    const secret = secretOfSealKey(ring, generator.secretKey().saveArray(seal.ComprModeType.none));
    ring.close();
    kit = openKit(name, { device: 'cpu' }, new SecretKey(params, secret));
    sealBytesOf = (values) => encryptor.encrypt(encoder.encode(values, scale)!)!.saveArray(seal.ComprModeType.none);
    sealDecrypt = (c) => {
      const cipher = seal.CipherText();
      cipher.loadArray(context, toSealBytes(params, download(kit.ring, c)[0]));
      return encoder.decode(decryptor.decrypt(cipher)!);
    };
  });
  afterAll(() => kit.ring.close());

  test('SEAL decrypts our product and rotation of its ciphertexts', () => {
    const result = kit.ev.rotate(multiply(kit.ev, sealEncrypt(x), sealEncrypt(y)), 5);
    expect(worstBits(sealDecrypt(result), (i) => x[(i + 5) % slots] * y[(i + 5) % slots])).toBeGreaterThan(28);
  });

  test("each side decrypts the other's ciphertexts, and SEAL's bytes come back unchanged", () => {
    expect(worstBits(kit.decrypt(sealEncrypt(x)), x)).toBeGreaterThan(29);
    expect(worstBits(sealDecrypt(kit.encrypt(x, 0)), x)).toBeGreaterThan(29);
    const bytes = sealBytesOf(y);
    expect(Buffer.compare(toSealBytes(params, fromSealBytes(params, bytes)), bytes)).toBe(0);
  });

  test.runIf(name === TOY)('SEAL decrypts our bootstrap of its ciphertext', () => {
    expect(bootstrapInputLevel(slots)).toBeLessThanOrEqual(LEVEL);
    const [fresh] = refresh(kit.ev, [sealEncrypt(x)], { slots, level: LEVEL, range: [-1, 1] });
    expect(worstBits(sealDecrypt(fresh), x)).toBeGreaterThan(20);
  });
});
