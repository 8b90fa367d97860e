import { readFileSync } from 'node:fs';
import { afterAll, expect, test } from 'vitest';
import { digestOf } from '../../he/formats/container.js';
import { keyName } from '../../he/keys/key-id.js';
import { dryRunJob } from '../../jobs/dry-run.js';
import { openJob, openResult, sealJob } from '../../jobs/envelope.js';
import { JobRunner } from '../../jobs/runner.js';
import { worstBits } from '../compare.js';
import { openKit, TOY } from '../he/kit.js';
import { input, needs, ROUGHNESS, slots } from './sample-program.js';

const cpu = { device: 'cpu', threads: 1 } as const;
const { holder, ring } = openKit(TOY, cpu);
const runner = new JobRunner({ roughness: ROUGHNESS }, cpu);
afterAll(() => [runner, ring].forEach((each) => each.close()));

function offerOf(ids) {
  const stored = new Map<string, Uint8Array>(ids.map((id) => [keyName(id), holder.makeEvaluationKey(id)]));
  const keys = [...stored].map(([name, bytes]) => ({ name, digest: digestOf(bytes) }));
  return { keys, readKey: async ({ name }) => stored.get(name)! };
}

const { keys, readKey } = offerOf(needs.keys);
const noKey = () => Promise.reject(new Error('No key may be read.'));
const encrypted = (level = input.level) => holder.encrypt(Float64Array.of(1, 2, 4, 8), { ...input, level });
const jobWith = (fields = {}) =>
  sealJob({
    owner: holder.secret,
    tag: 'a tag',
    program: { name: 'roughness', lag: 1 },
    ciphertexts: [encrypted()],
    ...fields,
  });

test("the manual's circuit is the tested one, and gives 70 on the simulator", () => {
  const blocks = [...readFileSync('docs/architecture.md', 'utf8').matchAll(/```ts\n(.*?)```/gs)];
  expect(blocks.length).toBeGreaterThan(3);
  for (const [, code] of blocks) expect(readFileSync('test/jobs/sample-program.ts', 'utf8')).toContain(code);
  expect(worstBits(slots, () => 70)).toBeGreaterThan(24);
});

test('a runner runs a program of its table that is no softmax, with the keys that the dry run names', async () => {
  const result = openResult(await runner.run({ job: jobWith(), keys, readKey }));
  expect(result.ciphertexts.map(({ level }) => level)).toEqual([1]);
  expect(worstBits(holder.decrypt(result.ciphertexts[0]), () => 70)).toBeGreaterThan(24);
  expect(result).toMatchObject({ tag: 'a tag', report: { bootstraps: 0 } });
  expect(result.report.seconds).toHaveProperty('roughness');
});

test("a job's own fields choose the circuit, and its public description comes back unchanged", async () => {
  const [layout, attachment] = [{ unit: 'metres' }, Uint8Array.of(7, 0, 9)];
  const job = jobWith({ program: { name: 'roughness', lag: 2 }, layout, attachment });
  const opened = openJob(job);
  const offer = offerOf(dryRunJob(ROUGHNESS.circuitFor(opened), opened).keys);
  const result = openResult(await runner.run({ job, ...offer }));
  expect([result.layout, [...result.attachment!]]).toEqual([layout, [7, 0, 9]]);
  expect(worstBits(holder.decrypt(result.ciphertexts[0]), () => 2 * (3 ** 2 + 6 ** 2))).toBeGreaterThan(24);
});

test.each(['softmax', 'constructor'])('the program "%s", which the table lacks, is refused by name', async (name) => {
  await expect(runner.run({ job: jobWith({ program: { name } }), keys, readKey: noKey })).rejects.toMatchObject({
    code: 'BAD_FILE',
    message: expect.stringContaining(`"${name}", and this worker has roughness`),
  });
});

test.each([
  ['a bad field', { program: { name: 'roughness', lag: 9 } }, /bad "program\.lag"/],
  ['too many ciphertexts', { ciphertexts: [encrypted(), encrypted()] }, /2 ciphertexts for 1/],
  ['too few levels', { ciphertexts: [encrypted(1)] }, /does not fit its ciphertexts/],
])('a job with %s is refused before a key is read', async (_, fields, message) => {
  const fresh = new JobRunner({ roughness: ROUGHNESS }, cpu);
  await expect(
    fresh.run({ job: jobWith(fields), keys, readKey: noKey }).finally(() => fresh.close()),
  ).rejects.toMatchObject({
    code: 'BAD_FILE',
    message: expect.stringMatching(message),
  });
});

test('a key that the dry run names and the client does not offer is named', async () => {
  await expect(runner.run({ job: jobWith(), keys: keys.slice(1), readKey })).rejects.toMatchObject({
    code: 'MISSING_KEY',
    message: expect.stringContaining(keys[0].name),
  });
});
