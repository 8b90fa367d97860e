// A cache that stays on a card behind a queue or a gateway, and what happens when that card is gone.
import { readdirSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { idleDevice } from '../../he/ring/device-names.js';
import { Ring } from '../../he/ring/ring.js';
import { openJob } from '../../jobs/envelope.js';
import { ResidentLost } from '../../jobs/residency.js';
import { Residents } from '../../jobs/residents.js';
import { JobRunner } from '../../jobs/runner.js';
import { Keyring } from '../../he/keys/keyring.js';
import { openServerHalf } from '../../models/files/folders.js';
import { encryptedDecoder } from '../../models/run/decoder.js';
import { modelPrograms } from '../../models/run/program.js';
import { openEncryptedDecoder, openLocalWorker } from '../../service.js';
import { worstError } from '../compare.js';
import { RawUser, toyOwner } from '../gateway/support.js';
import { openCalibrated, tokensOf } from '../models/decoder/calibrated.js';
import { compileRandomModel } from '../models/decoder/compiled.js';
import { writeRandomModel } from '../models/decoder/random-model.js';
import { as, eventually, reverse, serveWith, startRedis } from './support.js';

const QUIET = { params: 'insecure-n12', threads: 1, onProgress: () => undefined };
const compiled = await compileRandomModel(1);
const served = await openServerHalf(compiled.server);
const { digest, ranges } = served;
const { config, embedding } = compiled.checkpoint;

/** The idle device stands for a card here. Its results hold nothing, so right ones must have been made again. */
async function serveOn(url: string, device: string) {
  const evaluator = await openLocalWorker({ ...QUIET, device, models: [served] });
  onTestFinished(() => evaluator.close());
  return serveWith(url, reverse, { evaluator, models: [digest] });
}

test('through a queue the cache stays on its card, and a CPU goes on once that is gone', async () => {
  const { url } = await startRedis();
  const card = await serveOn(url, idleDevice());
  const options = { ...QUIET, redis: as('client', url) };
  const decoder = await openEncryptedDecoder({ digest, ranges, config, embedding }, undefined, options);
  onTestFinished(() => decoder.close());
  const conversation = decoder.converse([1]);
  for (const token of [9, 4]) await conversation.advance([token]);
  await card.stop();
  // The second job has a cache to read, and yet no more bytes.
  const [first, second] = card.ended();
  expect(second.inputBytes).toBeLessThan(1.5 * first.inputBytes);
  const cpu = await serveOn(url, 'cpu');
  expect(worstError(await conversation.advance([17]), compiled.reference.logits([1, 9, 4, 17]))).toBeLessThan(0.02);
  await eventually(() => expect(cpu.outcomes()).toEqual(['done', 'done']));
});

test("a gateway makes a lost card's cache again, from calls that its user has removed, and charges once", async () => {
  const { url } = await startRedis();
  const owner = toyOwner(compiled.server);
  const token = await owner.add('ann');
  const [gateway, card] = await Promise.all([owner.serve('--redis', as('client', url)), serveOn(url, idleDevice())]);
  const ann = await new RawUser(gateway.url, token, await Keyring.open(QUIET, 'create'), compiled).open();
  const packs = () => readdirSync(owner.data, { recursive: true }).filter((name) => name.includes('pack-'));
  const earlier = await ann.advance([1], [9]);
  const last = await ann.advance(earlier, [4]);
  expect(packs()).toEqual([]);
  await ann.ok('DELETE', earlier.path);
  await card.stop();
  await serveOn(url, 'cpu');
  const { logits } = await ann.advance(last, [17]);
  expect(worstError(logits, compiled.reference.logits([1, 9, 4, 17]))).toBeLessThan(0.02);
  expect((await ann.ok('GET', '/v1/usage')).today).toMatchObject({ calls: 3, tokens: 3 });
  expect(packs()).toHaveLength(1);
});

test("a shared card's cache comes back at each 32nd row, and only the rows since then run again", async () => {
  const { model, served } = await openCalibrated(writeRandomModel({ config: { num_hidden_layers: 1 } }));
  const runner = new JobRunner(modelPrograms([served]), { device: idleDevice(), threads: 1 });
  onTestFinished(() => runner.close());
  const steps: [number, number, number][] = [];
  const evaluate = (assignment) => {
    const { program, ciphertexts } = openJob(assignment.job) as any;
    steps.push([program.past, program.tokens, ciphertexts.length]);
    return runner.run(assignment);
  };
  const keyring = await Keyring.open(QUIET, 'create');
  const decoder = encryptedDecoder(keyring, { evaluate, close: async () => {} }, model, QUIET);
  onTestFinished(() => decoder.close());
  const conversation = decoder.converse(tokensOf(model.config, 31, 1));
  await conversation.advance([9]);
  runner.close();
  await conversation.advance([4]);
  await conversation.advance([5]);
  runner.close();
  await conversation.advance([6]);
  // A job that finds its inputs lost has only the embedding. The next has the keys and values too.
  expect(steps).toEqual([
    [31, 1, 1],
    [32, 1, 1],
    [32, 1, 3],
    [33, 1, 1],
    [34, 1, 1],
    [32, 3, 3],
  ]);
});

test('a shared card keeps within its budget, makes room only of idle residents, and serves no other keys', () => {
  const ring = Ring.open(paramsNamed(QUIET.params), { device: idleDevice() });
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => (ring.close(), now.mockRestore()));
  const ciphertext = { level: 0, scale: 1, count: 1, poly: ring.allocate({ polys: 2, limbs: 1, special: 0 }) };
  const residents = new Residents(ring, { needed: 2 * ciphertext.poly.bytes, spares: 0 });
  const [ann, bob] = ['ann', 'bob'].map((keyFingerprint) => ({ keyFingerprint }));
  expect(['a', 'b', 'c'].map((id) => residents.keep(ann, id, ciphertext))).toEqual([true, true, false]);
  expect(() => residents.claim(bob, ['a'])).toThrow(ResidentLost);
  now.mockReturnValue(121_000);
  residents.claim(ann, ['a']);
  expect(['d', 'e'].map((id) => residents.keep(bob, id, ciphertext))).toEqual([true, false]);
  expect(residents.keep({ ...bob, alone: true }, 'f', ciphertext)).toBe(true);
  expect(() => residents.claim(ann, ['b'])).toThrow(ResidentLost);
  residents.spare(['a']);
  residents.claim(bob, ['d']);
  expect(() => residents.claim(ann, ['a'])).toThrow(ResidentLost);
});
