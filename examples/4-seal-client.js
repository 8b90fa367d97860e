// A client that makes its key, packs, encrypts and decrypts with node-seal alone.
import assert from 'node:assert/strict';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import SEAL from 'node-seal';
import { openClient, openEvaluator, planSoftmax } from 'ciphermax/he';

const params = process.argv[2];
const scores = [
  [1, 2, 3],
  [4, -4, 0],
];
// The plan is public. It gives the primes, the level and scale of the input, and the slot of each score.
const plan = planSoftmax({ rows: 2, dim: 3, range: [-4, 4], params });
const { lanes, slots, input } = plan;

const seal = await SEAL();
const uncompressed = seal.ComprModeType.none;

// One context for each level, since a whole chain at N = 2^16 does not fit in WebAssembly's memory.
function contextAt(level) {
  const moduli = [...plan.primes.slice(0, level + 1), plan.primes.at(-1)].map((prime) => seal.Modulus(prime));
  const vector = seal.Vector();
  vector.from(
    moduli.map(({ instance }) => instance),
    'Modulus',
  );
  const parameters = seal.EncryptionParameters(seal.SchemeType.ckks);
  parameters.setPolyModulusDegree(2 * slots);
  parameters.setCoeffModulus(vector);
  // SEAL's table of secure sizes stops at N = 2^15. The plan's primes have passed ciphermax's own check.
  return seal.Context(parameters, false, seal.SecurityLevel.none);
}

const context = contextAt(input.level);
const generator = seal.KeyGenerator(context);
const encoder = seal.CKKSEncoder(context);
const packed = new Float64Array(slots).fill(plan.filler);
scores.forEach((row, r) => row.forEach((score, place) => (packed[place * lanes + r] = score)));
const encryptor = seal.Encryptor(context, generator.createPublicKey(), generator.secretKey());
// SEAL's most compact form: half of it is a seed, and the rest is compressed. `save` gives it in base64.
const request = encryptor.encryptSymmetricSerializable(encoder.encode(packed, input.scale)).save();

// SEAL has no keys for bootstrapping, so ciphermax derives the evaluation keys from SEAL's secret, once, on the client.
const keys = await mkdtemp(join(tmpdir(), 'ciphermax-example-'));
const sealSecretKey = generator.secretKey().saveArray(uncompressed);
const keyMaker = await openClient({ params, keys, sealSecretKey });
await keyMaker.makeKeys(plan, { refresh: false });
await keyMaker.close();
await rm(join(keys, params ?? 'n16', 'secret.key'));

// The worker's side: SEAL's bytes in, SEAL's bytes out.
const evaluator = await openEvaluator({ params, keys });
const [result] = await evaluator.softmax(plan, [evaluator.loadSeal(request)]);
const response = evaluator.saveSeal(result);
await evaluator.close();
await rm(keys, { recursive: true });

// The result is at level 0. Its key is the first and the last limb of the secret, which follow an 88-byte header.
const low = contextAt(0);
const limbBytes = 16 * slots;
const lowKeyBytes = seal.KeyGenerator(low).secretKey().saveArray(uncompressed);
lowKeyBytes.set(sealSecretKey.subarray(88, 88 + limbBytes), 88);
lowKeyBytes.set(sealSecretKey.subarray(-limbBytes), 88 + limbBytes);
const [lowKey, cipher] = [seal.SecretKey(), seal.CipherText()];
lowKey.loadArray(low, lowKeyBytes);
cipher.loadArray(low, response);
const values = seal.CKKSEncoder(low).decode(seal.Decryptor(low, lowKey).decrypt(cipher));

scores.forEach((row, r) => {
  const probabilities = row.map((_, place) => values[place * lanes + r]);
  const sum = row.reduce((total, score) => total + Math.exp(score), 0);
  console.log(probabilities);
  row.forEach((score, place) => assert.ok(Math.abs(probabilities[place] - Math.exp(score) / sum) < 2 ** -16));
});
