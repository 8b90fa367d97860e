import { expect, onTestFinished, test } from 'vitest';
import { openServerHalf } from '../../../models/files/folders.js';
import { startWorker } from '../../../scripts/queue/processes.js';
import { openEncryptedDecoder, openEncryptedEncoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import { as, startRedis } from '../../queue/support.js';
import { compileFixture, meanOf, openCalibrated } from './fixtures.js';

const QUIET_TOY = { params: TOY, onProgress: () => undefined };

async function open({ model, served }, simulate = false) {
  const encoder = await openEncryptedEncoder(model, served, { ...QUIET_TOY, simulate });
  onTestFinished(() => encoder.close());
  return encoder;
}

function expectPyTorch(actual: Float32Array[], expected: number[][]) {
  expect(actual.map(({ length }) => length)).toEqual(expected.map(({ length }) => length));
  actual.forEach((values, i) => expect(worstError(values, expected[i])).toBeLessThan(0.02));
}

const answerOf = ({ states, logits = states }) => logits;

// The other families are in the next tests.
test.each(['bert', 'distilbert'])(
  "%s gives PyTorch's answer within 0.02 on ciphertexts, for a padded text",
  async (name) => {
    const fixture = await openCalibrated(name);
    const encoder = await open(fixture);
    const texts = [fixture.texts[1]];
    expectPyTorch(await encoder.encode(texts, fixture.output), texts.map(answerOf));
    expect(encoder.simulated).toBe(false);
  },
);

test("mpnet's texts of unlike lengths share the ciphertexts of one run, and are pooled there", async () => {
  const fixture = await openCalibrated('mpnet');
  const encoder = await open(fixture);
  const texts = [0, 1, 2, 1, 0].map((text) => fixture.texts[text]);
  const means = texts.map(({ states, ids }) => meanOf(states, ids.length));
  expectPyTorch(await encoder.encode(texts, { pooling: 'mean' }), means);
  expect(encoder.stats.steps).toBe(1);
});

test('xlm-roberta is right where its width takes several ciphertexts, whose blocks share their rotations', async () => {
  const fixture = await openCalibrated('xlm-roberta');
  const encoder = await open(fixture);
  const texts = [2, 0, 1].map((text) => fixture.texts[text]);
  expectPyTorch(await encoder.encode(texts, fixture.output), texts.map(answerOf));
});

test('the client half of roberta is right through the queue', async () => {
  const [{ model, server, texts, output }, { url }] = await Promise.all([compileFixture('roberta'), startRedis()]);
  await startWorker(url, ['--params', TOY, '--threads', '1', '--model', server]);
  const encoder = await openEncryptedEncoder(model, undefined, { ...QUIET_TOY, redis: as('client', url) });
  onTestFinished(() => encoder.close());
  expectPyTorch(await encoder.encode([texts[1]], output), [answerOf(texts[1])]);
});

test.each(['mpnet', 'distilbert'])('the halves of %s take texts up to the whole context', async (name) => {
  const { model, server, texts, output } = await compileFixture(name);
  const encoder = await open({ model, served: await openServerHalf(server) }, true);
  const mixed = [texts[3], texts[0]];
  expectPyTorch(await encoder.encode(mixed, output), mixed.map(answerOf));
});

test('a value beyond its calibrated range gives an error, and no result', async () => {
  const { model, served, texts } = await openCalibrated('roberta');
  const { ranges } = model.ranges.later[0];
  ranges['intermediate.dense#add'][0] = [-0.5, 0.5];
  const encoder = await open({ model, served }, true);
  const failure = { code: 'OUT_OF_RANGE', message: expect.stringMatching(/layer 1 of 1, so there is no result/) };
  await expect(encoder.encode([texts[2]], { pooling: 'mean' })).rejects.toMatchObject(failure);
});

test('an encoder generates nothing', async () => {
  const { model, served } = await openCalibrated('roberta');
  const decoder = await openEncryptedDecoder(model, served, { ...QUIET_TOY, simulate: true });
  onTestFinished(() => decoder.close());
  await expect(decoder.converse().advance([3])).rejects.toThrow(/is an encoder/);
});
