// Every loader gets cut, flipped and forged bytes. It must give a clear error: never numbers, and never a crash.
import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { decryptRows, encryptPart } from '../../attention/service/client.js';
import { keysOfParts } from '../../attention/service/needs.js';
import { loadJob, loadResult } from '../../attention/softmax/job-format.js';
import { SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { JobRunner } from '../../jobs/runner.js';
import { partsOf } from '../../attention/service/request.js';
import { CiphermaxError } from '../../support/errors.js';
import { expand, loadCiphertexts, saveCiphertexts } from '../../he/formats/ciphertexts.js';
import { KeyHolder } from '../../he/keys/key-holder.js';
import { TO_SPARSE } from '../../he/keys/key-id.js';
import { Keyring } from '../../he/keys/keyring.js';
import { PublicEncryptor } from '../../he/keys/public-encryptor.js';
import { evaluationKeyLayout, loadKey } from '../../he/keys/public-keys.js';
import { SecretKey } from '../../he/keys/secret-key.js';
import { paramsNamed } from '../../he/params.js';
import { Ring } from '../../he/ring/ring.js';
import { fromSealBytes, toSealBytes } from '../../he/seal/bytes.js';
import { TOY } from '../he/kit.js';
import { newFolder } from './support.js';

const numRuns = Number(process.env.CIPHERMAX_FUZZ_RUNS ?? 120);
const params = paramsNamed(TOY);
const ring = Ring.open(params, { device: 'cpu', threads: 1 });
const runner = new JobRunner(SOFTMAX_PROGRAMS, { device: 'cpu', threads: 1 });
const secret = new SecretKey(params);
const holder = new KeyHolder(ring, secret);
const ciphertext = holder.encrypt(Float64Array.of(1), { level: 1, scale: params.scale });
let keyring: Keyring;
const samples: Record<string, [bytes: Uint8Array, load: (bytes: Uint8Array) => unknown]> = {};

beforeAll(async () => {
  keyring = await Keyring.open({ params: TOY, keys: newFolder() }, 'create');
  const request = { scores: Float64Array.of(0, 1, -Infinity, 1), rows: 2, dim: 2, range: [0, 1] as const };
  const [part] = await partsOf(params, request);
  await keyring.addKeys(keysOfParts(params, [part]));
  const keys = offerKeys(keyring.folder, keyring.owner, keysOfParts(params, [part]));
  const job = await encryptPart(keyring, request, part, 'tag');
  Object.assign(samples, {
    'secret key': [secret.save(), SecretKey.load],
    'public key': [holder.makePublicKey(), (bytes) => new PublicEncryptor(ring, secret, bytes)],
    'evaluation key': [
      holder.makeEvaluationKey(TO_SPARSE),
      (bytes) => loadKey(ring, secret, evaluationKeyLayout(TO_SPARSE), bytes),
    ],
    ciphertexts: [
      saveCiphertexts(secret, [ciphertext]),
      (bytes) => loadCiphertexts(bytes).ciphertexts.map((c) => holder.decrypt(c)),
    ],
    job: [job, (bytes) => runner.run({ job: bytes, ...keys })],
    result: [await runner.run({ job, ...keys }), (bytes) => decryptRows(keyring, loadResult(bytes))],
  });
});
afterAll(() => [ring, runner, keyring].forEach((resource) => resource.close()));

const KINDS = ['secret key', 'public key', 'evaluation key', 'ciphertexts', 'job', 'result'];
const failureOf = (load, bytes: Uint8Array) => (async () => void (await load(bytes)))().catch((error) => error);
/** Half of the places fall in the first bytes, where the structure is. */
const placeIn = (length: number) => fc.oneof(fc.nat(Math.min(length - 1, 300)), fc.nat(length - 1));
const flipped = (bytes: Uint8Array, place: number, bit: number) => {
  const copy = Buffer.from(bytes);
  copy[place] ^= 1 << bit;
  return copy;
};

/** Rewrites the header and mends the checksum, as a faulty or a newer program would. */
function forge(bytes: Uint8Array, edit: (header: any) => void) {
  const source = Buffer.from(bytes);
  const end = 20 + source.readUInt32LE(8);
  const header = JSON.parse(source.toString('utf8', 20, end));
  edit(header);
  const json = Buffer.from(JSON.stringify(header));
  const body = Buffer.concat([source.subarray(0, 20), json, source.subarray(end, -32)]);
  body.writeUInt32LE(json.length, 8);
  return Buffer.concat([body, createHash('sha256').update(body).digest()]);
}

const fieldsOf = (node: any): [any, string][] =>
  Object.keys(node).flatMap((key) => [
    [node, key] as [any, string],
    ...(typeof node[key] === 'object' ? fieldsOf(node[key]) : []),
  ]);

test.each(KINDS)('a %s that is cut, lengthened or has a flipped bit is refused', async (kind) => {
  const [bytes, load] = samples[kind];
  expect(await failureOf(load, bytes)).toBeUndefined();
  const damaged = fc.oneof(
    placeIn(bytes.length).map((length) => () => bytes.subarray(0, length)),
    fc.nat(64).map((extra) => () => Buffer.concat([bytes, Buffer.alloc(1 + extra)])),
    fc.tuple(placeIn(bytes.length), fc.nat(7)).map(
      ([place, bit]) =>
        () =>
          flipped(bytes, place, bit),
    ),
  );
  const refused = async (make) => void expect(await failureOf(load, make())).toMatchObject({ code: 'BAD_FILE' });
  await fc.assert(fc.asyncProperty(damaged, refused), { numRuns });
});

test.each(KINDS)('a %s with a forged header loads or gives one of our errors', async (kind) => {
  const [bytes, load] = samples[kind];
  const odd = fc.constantFrom<unknown>(
    0,
    1,
    2,
    3,
    -1,
    0.5,
    26,
    63,
    1e-300,
    1e300,
    2 ** 31,
    2 ** 53,
    null,
    true,
    false,
    '',
    [],
    {},
  );
  const survives = async (index: number, value: unknown) => {
    const edit = (header) => {
      const fields = fieldsOf(header);
      const [node, key] = fields[index % fields.length];
      node[key] = value;
    };
    const failure = await failureOf(load, forge(bytes, edit));
    if (failure) expect(failure).toBeInstanceOf(CiphermaxError);
  };
  await fc.assert(fc.asyncProperty(fc.noBias(fc.nat(1e6)), odd, survives), { numRuns, endOnFailure: true });
});

test.each(KINDS)('a %s of a later version or with other primes asks for an upgrade', async (kind) => {
  const [bytes, load] = samples[kind];
  for (const change of [{ version: 2 }, { paramsFingerprint: '0123456789abcdef' }]) {
    const failure = await failureOf(
      load,
      forge(bytes, (header) => Object.assign(header, change)),
    );
    expect(failure).toMatchObject({ code: 'UNKNOWN_VERSION', message: expect.stringMatching(/Upgrade/) });
  }
});

test('a result that decrypts to noise is an error, and not numbers', async () => {
  const result = loadResult(samples.result[0]);
  const [c] = result.ciphertexts;
  await expect(decryptRows(keyring, { ...result, ciphertexts: [{ ...c, c0: c.c1 }] })).rejects.toMatchObject({
    code: 'BAD_RESULT',
  });
  expect(loadJob(samples.job[0]).tag).toBe(result.tag);
});

test("SEAL's bytes are checked as far as they allow, without a checksum", () => {
  const bytes = toSealBytes(params, expand(ring, ciphertext));
  const refused = (input: Uint8Array) => void expect(() => fromSealBytes(params, input)).toThrow(CiphermaxError);
  fc.assert(
    fc.property(placeIn(bytes.length), (length) => refused(bytes.subarray(0, length))),
    { numRuns },
  );
  // The minor versions and the scale are the only fields with more than one right value.
  const fixed = [...Array(113).keys()].filter((place) => place !== 4 && place !== 93 && (place < 73 || place > 80));
  for (const place of fixed) refused(flipped(bytes, place, place % 8));
  refused(Buffer.from(bytes).fill(255, 73, 81));
  refused(flipped(bytes, bytes.length - 1, 0));
});

test.each([
  ['one ciphertext twice', [0, 0]],
  ['a ciphertext that is not there', [0, 1]],
])('a job that pairs %s is refused', async (_, pair) => {
  const [bytes, load] = samples.job;
  const forged = forge(bytes, (header) => (header.layout.pairs = [pair]));
  expect((await failureOf(load, forged)).message).toMatch(/pairs of ciphertexts do not fit/);
});
