// What earlier releases stored must open for ever. Never make these files again: add new ones for a new version.
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadProgram, openClient, openEvaluator, planSoftmax } from '../../he-entry.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { KeyHolder } from '../../he/keys/key-holder.js';
import { evaluationKeyLayout, loadKey } from '../../he/keys/public-keys.js';
import { SecretKey } from '../../he/keys/secret-key.js';
import { CkksEvaluator } from '../../he/ckks-evaluator.js';
import { MatrixCache } from '../../he/linear/matrix-cache.js';
import { multiply } from '../../he/operations.js';
import { paramsNamed } from '../../he/params.js';
import { Ring } from '../../he/ring/ring.js';
import { worstBits } from '../compare.js';
import { expectedSoftmax, newFolder, QUIET_TOY } from '../attention/support.js';
import { TOY } from '../he/kit.js';

const FIXTURES = 'test/fixtures/v1';
const SOFTMAX = [
  [0, 0.5, 1],
  [1, -Infinity],
].map((row) => [...expectedSoftmax(row, row.length)].map((p) => expect.closeTo(p, 3)));
const run = (...args: string[]) =>
  execFileSync(process.execPath, ['dist/cli/main.js', ...args], { encoding: 'utf8', stdio: 'pipe' });
function copyOfKeys(filter?: (path: string) => boolean) {
  const folder = newFolder();
  cpSync(join(FIXTURES, 'keys'), folder, { recursive: true, filter });
  return folder;
}

const fixture = (name: string) => readFileSync(join(FIXTURES, name));
function softmaxBits(actual: number[][], scores: number[][]) {
  const expected = scores.flatMap((row) => [...expectedSoftmax(row, row.length)]);
  expect(actual.map((row) => row.length)).toEqual(scores.map((row) => row.length));
  return worstBits(actual.flat(), expected);
}
async function openParties() {
  const options = { ...QUIET_TOY, keys: copyOfKeys() };
  const client = await openClient(options);
  const evaluator = await openEvaluator(options);
  onTestFinished(() => Promise.all([client.close(), evaluator.close()]).then());
  return { client, evaluator };
}

test('the primes of each parameter set stay as they are', () => {
  expect(['n16', TOY].map((name) => paramsNamed(name).fingerprint)).toEqual(['5099992191692e0d', '91f411b810726200']);
});

test('a stored result decrypts, and a stored job runs', () => {
  const keys = copyOfKeys();
  expect(JSON.parse(run('decrypt', join(FIXTURES, 'probabilities.enc'), '--keys', keys))).toEqual(SOFTMAX);
  run('keygen', '--job', join(FIXTURES, 'scores.enc'), '--keys', keys);
  run('eval', join(FIXTURES, 'scores.enc'), '--keys', keys, '--out', join(keys, 'result'));
  expect(JSON.parse(run('decrypt', join(keys, 'result'), '--keys', keys))).toEqual(SOFTMAX);
});

test('a stored job whose ciphertexts share an input runs, and its stored result decrypts', () => {
  const keys = copyOfKeys();
  const rows = Array.from({ length: 33 }, (_, row) =>
    Array.from({ length: 33 }, (_, place) => (place > row ? -Infinity : ((row + 2 * place) % 5) / 4)),
  );
  const expected = rows.map((row) => [...expectedSoftmax(row, 33)].map((p) => expect.closeTo(p, 3)));
  const job = join(FIXTURES, 'folded-scores.enc');
  expect(readFileSync(job, 'latin1')).toContain('"pairs":[[0,1]]');
  run('keygen', '--job', job, '--keys', keys);
  run('eval', job, '--keys', keys, '--out', join(keys, 'result'));
  for (const result of [join(keys, 'result'), join(FIXTURES, 'folded-probabilities.enc')]) {
    expect(JSON.parse(run('decrypt', result, '--keys', keys))).toEqual(expected);
  }
});

const WIDE_SCORES = [[0, -1, -2, -50, -96], [-96, -96, -96, -96, -96], [-90, -91, -95.5]]; // prettier-ignore

test('a stored job that bootstraps runs: its keys are made beside the secret key, and else `keygen` is named', () => {
  const [job, keys] = [join(FIXTURES, 'bootstrapped-scores.enc'), copyOfKeys()];
  expect(readFileSync(job, 'latin1')).toMatch(/refreshFactor.*refreshSum/);
  const evaluate = (folder: string) => run('eval', job, '--keys', folder, '--out', join(keys, 'result'));
  expect(() => evaluate(copyOfKeys((path) => !path.endsWith('secret.key')))).toThrow(/ciphermax keygen --job/);
  evaluate(keys);
  const rows = JSON.parse(run('decrypt', join(keys, 'result'), '--keys', keys));
  expect(softmaxBits(rows, WIDE_SCORES)).toBeGreaterThan(19);
});

test('a stored result keeps the accuracy that was asked for', () => {
  const rows = JSON.parse(run('decrypt', join(FIXTURES, 'precise-probabilities.enc'), '--keys', copyOfKeys()));
  expect(softmaxBits(rows, WIDE_SCORES)).toBeGreaterThan(23);
});

const NARROW_SCORES = [[0, -1, -2, -3, -6], [-6, -6, -6, -6, -6], [-0.5, -5, -0.25, -4, 0]]; // prettier-ignore
const NARROW = { rows: 3, dim: 5, range: [-6, 0], params: TOY } as const;

test("a stored list of scores is refreshed, since today's plan has another scale", async () => {
  const { client, evaluator } = await openParties();
  const plan = planSoftmax({ ...NARROW, bits: 14 });
  const scores = evaluator.load(fixture('score-list.bin'));
  expect(scores).not.toEqual([plan.input]);
  await expect(evaluator.softmax(plan, scores)).rejects.toThrow(/makeKeys.*ciphermax keygen/);
  await client.makeKeys(plan);
  const result = await evaluator.softmax(plan, scores);
  expect(softmaxBits(plan.unpack(result.map(client.decrypt)), NARROW_SCORES)).toBeGreaterThan(14);
});

test('a stored list of probabilities keeps its slots and its accuracy', async () => {
  const { client } = await openParties();
  const slots = client.load(fixture('probability-list.bin')).map(client.decrypt);
  expect(softmaxBits(planSoftmax(NARROW).unpack(slots), NARROW_SCORES)).toBeGreaterThan(23);
});

test('a stored program takes its stored inputs, and decrypts its stored outputs', async () => {
  const { client, evaluator } = await openParties();
  const program = loadProgram(readFileSync('test/fixtures/program-v1.bin'));
  // softmax(tanh(x² W) − mean x), as in test/tensor/stored.test.ts.
  const logits = [[0.75, 1.75, -0.875], [0.34375, 1.0625, -0.53125]].map((row) => row.map(Math.tanh)); // prettier-ignore
  await client.makeKeys(program);
  const fresh = await evaluator.run(program, evaluator.load(fixture('program-inputs.bin')));
  for (const outputs of [fresh, client.load(fixture('program-outputs.bin'))]) {
    expect(softmaxBits(client.decryptOutput(program, outputs) as number[][], logits)).toBeGreaterThan(10);
  }
});

test('a stored ciphertext list decrypts, and the stored public key encrypts', async () => {
  const client = await openClient({ ...QUIET_TOY, keys: copyOfKeys() });
  const stranger = await openClient({ ...QUIET_TOY, keys: copyOfKeys((path) => !path.endsWith('secret.key')) });
  const list = [
    ...client.load(readFileSync(join(FIXTURES, 'ciphertexts.bin'))),
    stranger.encrypt([0.25, -1], { level: 0 }),
  ];
  for (const ciphertext of list) {
    expect([...client.decrypt(ciphertext).subarray(0, 3)]).toEqual([0.25, -1, 0].map((x) => expect.closeTo(x, 8)));
  }
  await Promise.all([client.close(), stranger.close()]);
});

test('a stored evaluation key relinearizes', () => {
  const secret = SecretKey.load(readFileSync(join(FIXTURES, 'keys', TOY, 'secret.key')));
  const ring = Ring.open(secret.params, { device: 'cpu' });
  const holder = new KeyHolder(ring, secret);
  const bytes = readFileSync(join(FIXTURES, 'keys', TOY, 'evaluation', secret.keyFingerprint, 'square-q4-p3-d1.key'));
  const ev = new CkksEvaluator(
    ring,
    (id) => loadKey(ring, secret, evaluationKeyLayout(id), bytes),
    new MatrixCache(ring),
  );
  const x = upload(ring, [holder.encrypt(Float64Array.of(0.5), { level: 3, scale: ring.params.scale })]);
  expect(holder.decrypt(download(ring, multiply(ev, x, x))[0])[7]).toBeCloseTo(0.25, 8);
  ring.close();
});
