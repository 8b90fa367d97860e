// Round trips with other people's SEAL, saving as it does by default.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deflateSync } from 'node:zlib';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { openClient, openEvaluator, planSoftmax, type Client } from '../../../he-entry.js';
import { paramsNamed } from '../../../he/params.js';
import { loadSeal, sealContext } from '../../../he/seal/context.js';
import { CiphermaxError } from '../../../support/errors.js';
import { worstBits } from '../../compare.js';
import { expectedSoftmax, newFolder, QUIET_TOY } from '../../attention/support.js';
import { TOY, uniform } from '../kit.js';

const params = paramsNamed(TOY);
const plan = planSoftmax({ rows: 3, dim: 4, range: [-2, 2], params: TOY });
const scores = uniform(12, 1, -2, 2);
const expected = expectedSoftmax(scores, 4);
const [slots] = plan.packScores(scores);
const bitsOf = (result) => worstBits(plan.unpack([result]).flat(), expected);

async function softmaxFor(sealSecretKey, request) {
  const keys = newFolder();
  const client = await openClient({ ...QUIET_TOY, keys, sealSecretKey });
  await client.makeKeys(plan);
  await client.close();
  const evaluator = await openEvaluator({ ...QUIET_TOY, keys });
  const [result] = await evaluator.softmax(plan, [evaluator.loadSeal(request)]);
  await evaluator.close();
  return evaluator.saveSeal(result);
}

describe('node-seal', () => {
  let seal, context, key, encoder, encryptor;
  let client: Client;
  const plain = () => encoder.encode(slots, plan.input.scale);
  const decrypt = (bytes) => {
    const cipher = seal.CipherText();
    cipher.loadArray(context, bytes);
    return encoder.decode(seal.Decryptor(context, key).decrypt(cipher));
  };

  beforeAll(async () => {
    seal = await loadSeal();
    context = sealContext(seal, params, plan.input.level, true);
    const generator = seal.KeyGenerator(context);
    [key, encoder] = [generator.secretKey(), seal.CKKSEncoder(context)];
    encryptor = seal.Encryptor(context, generator.createPublicKey(), key);
    client = await openClient({ ...QUIET_TOY, keys: newFolder(), sealSecretKey: key.saveArray() });
  });
  afterAll(() => client.close());

  test('gets a softmax for its key and seeded ciphertext from save()', async () => {
    const response = await softmaxFor(key.save(), encryptor.encryptSymmetricSerializable(plain()).save());
    expect(bitsOf(decrypt(response))).toBeGreaterThan(19);
  });

  test.each(['zstd', 'zlib', 'none'])('is read as it reads itself with the compression %s', (name) => {
    const mode = seal.ComprModeType[name];
    for (const saved of [encryptor.encrypt(plain()), encryptor.encryptSymmetricSerializable(plain())]) {
      const cipher = seal.CipherText();
      cipher.loadArray(context, saved.saveArray(mode));
      const words = Buffer.from(cipher.saveArray(seal.ComprModeType.none)).subarray(113);
      const textFile = Buffer.from(`${saved.save(mode).replace(/.{76}/g, '$&\n')}\n`);
      for (const data of [saved.saveArray(mode), saved.save(mode), textFile]) {
        const loaded = client.loadSeal(data);
        expect(words.equals(client.saveSeal(loaded).subarray(-words.length))).toBe(true);
        expect(worstBits(client.decrypt(loaded), slots)).toBeGreaterThan(24);
      }
    }
  });

  test('has its cut or damaged bytes refused, or read as some ciphertext', () => {
    const bytes = Buffer.from(encryptor.encrypt(encoder.encode(slots, 2 ** 40)).saveArray());
    const cut = fc.property(fc.nat(bytes.length - 17), (length) => {
      expect(() => client.loadSeal(compressed(2, bytes.subarray(16, 16 + length)))).toThrow(CiphermaxError);
    });
    fc.assert(cut, { seed: 1, numRuns: 30 });
    const flip = fc.property(fc.nat(200), fc.nat(7), (place, bit) => {
      const load = () => client.loadSeal(Buffer.from(bytes).fill(bytes[place] ^ (1 << bit), place, place + 1));
      try {
        expect(load().level).toBe(plan.input.level);
      } catch (error) {
        expect(error).toMatchObject({ code: 'BAD_FILE' });
      }
    });
    fc.assert(flip, { seed: 1, numRuns: 30 });
    expect(() => client.loadSeal('Hello')).toThrow(/no SEAL header/);
  });

  const zstdOfZeros = (header: number[], blocks: number) => {
    // Each block repeats one byte 2^17 times.
    const body = Array.from({ length: blocks }, (_, i) => [i === blocks - 1 ? 3 : 2, 0, 16, 0]).flat();
    return Buffer.from([0x28, 0xb5, 0x2f, 0xfd, ...header, ...body]);
  };

  test.each([
    ['zlib of 20 MB', () => compressed(1, deflateSync(Buffer.alloc(20e6)))],
    ['zstd of 13 MB', () => compressed(2, zstdOfZeros([0, 0x58], 100))],
    ['zstd of 13 GB', () => compressed(2, zstdOfZeros([0, 0x58], 100_000))],
    ['zstd with a window of 1 GB', () => compressed(2, zstdOfZeros([0, 0xa0], 1))],
    ['zstd that declares 1 GB', () => compressed(2, zstdOfZeros([0xa0, 0, 0, 0, 0x40], 1))],
  ])('cannot make us unpack %s', async (_, make) => {
    const tooLong = /more than the \d+ bytes that these parameters allow/;
    expect(() => client.loadSeal(make())).toThrow(tooLong);
    await expect(openClient({ ...QUIET_TOY, keys: newFolder(), sealSecretKey: make() })).rejects.toThrow(tooLong);
  });
});

function compressed(mode: number, body: Uint8Array) {
  const bytes = Buffer.concat([Buffer.of(0x5e, 0xa1, 16, 4, 1, mode), Buffer.alloc(10), body]);
  bytes.writeBigUInt64LE(BigInt(bytes.length), 8);
  return bytes;
}

const python = process.env.TENSEAL_PYTHON ?? 'python3';
const hasTenseal = spawnSync(python, ['-c', 'import tenseal.sealapi']).status === 0;

test.skipIf(!hasTenseal)('TenSEAL gets a softmax (needs `pip install tenseal`, or TENSEAL_PYTHON)', async () => {
  const cwd = newFolder();
  const script = new URL('tenseal-client.py', import.meta.url).pathname;
  const run = (step: string) => execFileSync(python, [script, step], { cwd, encoding: 'utf8' });
  const primes = [...plan.primes.slice(0, plan.input.level + 1), plan.primes.at(-1)].map(String);
  writeFileSync(join(cwd, 'plan.json'), JSON.stringify({ primes, slots: [...slots], scale: plan.input.scale }));
  run('encrypt');
  const [key, request] = ['secret.seal', 'scores.seal'].map((name) => readFileSync(join(cwd, name)));
  writeFileSync(join(cwd, 'result.seal'), await softmaxFor(key, request));
  expect(bitsOf(JSON.parse(run('decrypt')))).toBeGreaterThan(19);
});
