import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { JobRunner } from '../../jobs/runner.js';
import { encryptPart } from '../../attention/service/client.js';
import { keysOfParts } from '../../attention/service/needs.js';
import { loadResult } from '../../attention/softmax/job-format.js';
import { partsOf } from '../../attention/service/request.js';
import { openClient, openEvaluator, planSoftmax, type Client, type Evaluator } from '../../he-entry.js';
import { digestOf } from '../../he/formats/container.js';
import { Keyring } from '../../he/keys/keyring.js';
import { worstBits } from '../compare.js';
import { TOY, uniform } from '../he/kit.js';
import { expectedSoftmax, newFolder, QUIET_TOY } from './support.js';

const [rows, dim] = [40, 70];
const sees = (row: number, place: number) => place <= 2 * row - 2;
const plan = planSoftmax({ rows, dim, range: [-30, 10], mask: sees, levelsLeft: 2, params: TOY });
const scores = uniform(rows * dim, 1, -30, 10);
const expected = expectedSoftmax(
  scores.map((x, i) => (sees(Math.floor(i / dim), i % dim) ? x : -Infinity)),
  dim,
);
const [keys, publicKeys] = [newFolder(), newFolder()];
let client: Client;
let evaluator: Evaluator;
const decryptRows = (list) => plan.unpack(list.map(client.decrypt)).flat();

beforeAll(async () => {
  client = await openClient({ ...QUIET_TOY, keys });
  await client.makeKeys(plan);
  cpSync(keys, publicKeys, { recursive: true, filter: (path) => !path.endsWith('secret.key') });
  evaluator = await openEvaluator({ ...QUIET_TOY, keys: publicKeys });
});
afterAll(() => Promise.all([client.close(), evaluator.close()]));

test('scores under the public key give probabilities that can weigh encrypted values', async () => {
  const stranger = await openClient({ ...QUIET_TOY, keys: publicKeys });
  const encrypted = plan.packScores(scores).map((slots) => stranger.encrypt(slots, plan.input));
  expect(() => stranger.decrypt(encrypted[0])).toThrow(/takes the secret key/);
  const probabilities = await evaluator.softmax(plan, evaluator.load(stranger.save(encrypted)));
  expect(probabilities.map(({ level }) => level)).toEqual([2, 2, 2]);
  expect(worstBits(decryptRows(probabilities), expected)).toBeGreaterThan(18);

  const v = uniform(rows * dim, 2, -50, 50);
  const values = plan.packValues(v).map((slots) => stranger.encrypt(slots, { level: 2 }));
  const sums = client.decrypt(await evaluator.weightedSum(plan, probabilities, values)).subarray(0, rows);
  const dot = (row: number) =>
    v.slice(row * dim, (row + 1) * dim).reduce((s, x, i) => s + x * expected[row * dim + i], 0);
  expect(worstBits(sums, dot)).toBeGreaterThan(13);
  await stranger.close();
});

test("scores may come at a higher level and their own scale, in SEAL's bytes", async () => {
  const target = { level: plan.input.level + 1, scale: 2 ** 45.3 };
  const sent = plan.packScores(scores).map((slots) => client.saveSeal(client.encrypt(slots, target)));
  const result = await evaluator.softmax(plan, sent.map(evaluator.loadSeal));
  expect(worstBits(decryptRows(result.map(evaluator.saveSeal).map(client.loadSeal)), expected)).toBeGreaterThan(18);
});

test('what does not fit the plan or the keys is refused with the remedy', async () => {
  const at = (target) => plan.packScores(scores).map((slots) => client.encrypt(slots, target));
  await expect(evaluator.softmax(plan, at({ level: 1 }))).rejects.toThrow(/level 1.*plan\.input/);
  await expect(evaluator.softmax(plan, at({ level: plan.input.level, scale: 2 ** 29 }))).rejects.toThrow(
    /scale.*plan\.input/,
  );
  await expect(evaluator.softmax(plan, at(plan.input).slice(1))).rejects.toThrow(/3 ciphertexts/);
  await expect(evaluator.weightedSum(plan, at({ level: 0, scale: 2 ** 40 }), at({ level: 1 }))).rejects.toThrow(
    /levelsLeft/,
  );
  expect(() => plan.packScores(scores.map((x) => x + 40))).toThrow(/outside the range/);
  expect(() => client.encrypt([1e9], { level: 3 })).toThrow(/Slot 0/);
  expect(() => client.encrypt([NaN], { level: 3 })).toThrow(/NaN/);
  expect(() => planSoftmax({ rows: 1, dim: 4, range: [0, 1], levelsLeft: 40, params: TOY })).toThrow(/fewer levels/);

  const wider = planSoftmax({ rows: 1, dim: 2048, range: [-100, 0], params: TOY });
  const unprepared = [client.encrypt([], wider.input)];
  await expect(evaluator.softmax(wider, unprepared)).rejects.toMatchObject({ code: 'MISSING_KEY' });

  const other = await openClient({ ...QUIET_TOY, keys: newFolder() });
  expect(() => other.decrypt(unprepared[0])).toThrow(/belongs to the key set/);
  expect(() => other.load(client.save(unprepared))).toThrow(/belongs to the key set/);
  await other.close();
  await expect(openClient({ ...QUIET_TOY, keys, sealSecretKey: new Uint8Array(99999) })).rejects.toThrow(/ternary/);
});

test('a worker refuses a secret key in the place of an evaluation key, and keeps keys within its budget', async () => {
  const keyring = await Keyring.open({ params: TOY, keys }, 'create');
  const { folder, owner } = keyring;
  const assignment = async (width: number) => {
    const request = { scores: new Float64Array(4), rows: 1, dim: 4, range: [0, width] as const };
    const [part] = await partsOf(owner.params, request);
    await keyring.addKeys(keysOfParts(owner.params, [part]));
    return {
      job: await encryptPart(keyring, request, part, ''),
      ...offerKeys(folder, owner, keysOfParts(owner.params, [part])),
    };
  };
  const runner = new JobRunner(SOFTMAX_PROGRAMS, { device: 'cpu', keyCacheBytes: 1 });
  const [small, large] = [await assignment(1), await assignment(200)];
  const secret = readFileSync(join(keys, TOY, 'secret.key'));
  const swapped = {
    keys: small.keys.map(({ name }) => ({ name, digest: digestOf(secret) })),
    readKey: async () => secret,
  };
  await expect(runner.run({ ...small, ...swapped })).rejects.toThrow(/kind "evaluation key", received "secret key"/);

  const inUse = async (run) => loadResult(await runner.run(run)).report.counters.bytesInUse;
  const afterLarge = await inUse(large);
  expect(await inUse(small)).toBeLessThan(afterLarge / 2);
  runner.close();
  keyring.close();
});
