import { readdirSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { openClient, openEvaluator, planSoftmax } from '../../he-entry.js';
import { worstBits } from '../compare.js';
import { TOY, uniform } from '../he/kit.js';
import { expectedSoftmax, newFolder, QUIET_TOY } from './support.js';

const [rows, dim] = [40, 50];
const sees = (row: number, place: number) => place <= row;
const plan = planSoftmax({ rows, dim, range: [-30, 10], mask: sees, levelsLeft: 1, params: TOY });
const scores = uniform(rows * dim, 1, -30, 10);
const expected = expectedSoftmax(
  scores.map((x, i) => (sees(Math.floor(i / dim), i % dim) ? x : -Infinity)),
  dim,
);

test('scores at a low level are refreshed, with keys that an older folder gets from makeKeys', async () => {
  const options = { ...QUIET_TOY, keys: newFolder() };
  const client = await openClient(options);
  const evaluator = await openEvaluator(options);
  onTestFinished(() => Promise.all([client.close(), evaluator.close()]).then());
  const bitsAt = async (target) => {
    const result = await evaluator.softmax(
      plan,
      plan.packScores(scores).map((slots) => client.encrypt(slots, target)),
    );
    expect(result[0].level).toBe(1);
    return worstBits(plan.unpack(result.map(client.decrypt)).flat(), expected);
  };
  await client.makeKeys(plan, { refresh: false });
  expect(await bitsAt(plan.input)).toBeGreaterThan(18);
  await expect(bitsAt({ level: 2 })).rejects.toMatchObject({ code: 'MISSING_KEY' });

  const files = () => readdirSync(options.keys, { recursive: true }).length;
  const before = files();
  await client.makeKeys(plan);
  expect(files()).toBeGreaterThan(before);
  expect(await bitsAt({ level: 2 })).toBeGreaterThan(18);
  expect(await bitsAt({ level: plan.input.level - 1, scale: 2 ** 40.3 })).toBeGreaterThan(18);
  await expect(bitsAt({ level: 1 })).rejects.toThrow(/level 1 .* down to 2/);
});
