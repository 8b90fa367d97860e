// Further tokens share their circuits, and a card replays them.
import { expect, onTestFinished, test, vi } from 'vitest';
import { CkksEvaluator } from '../../../he/ckks-evaluator.js';
import { Keyring } from '../../../he/keys/keyring.js';
import { MatrixCache } from '../../../he/linear/matrix-cache.js';
import { idleDevice } from '../../../he/ring/device-names.js';
import { openResult } from '../../../jobs/envelope.js';
import { RemoteCalls } from '../../../jobs/remote-calls.js';
import { Residents } from '../../../jobs/residents.js';
import { JobRunner } from '../../../jobs/runner.js';
import type { Worker } from '../../../jobs/worker.js';
import type { Conversation } from '../../../models/run/conversation.js';
import { encryptedDecoder } from '../../../models/run/decoder.js';
import { modelPrograms } from '../../../models/run/program.js';
import { HAS_CUDA_TOOLS } from '../../../scripts/cuda-tools.js';
import { openEncryptedDecoder } from '../../../service.js';
import { Lowering } from '../../../tensor/lowering/lowering.js';
import { worstError } from '../../compare.js';
import { standInDriver } from '../../he/cuda/support.js';
import { TOY } from '../../he/kit.js';
import '../../he/opencl/support.js';
import { openCalibrated, tokensOf } from './calibrated.js';
import { writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

if (HAS_CUDA_TOOLS) Object.assign(process.env, await standInDriver());
const folder = writeRandomModel({ config: { num_hidden_layers: 1 } });
const { model, served } = await openCalibrated(folder);
const reference = openReference(folder);
const QUIET = { params: TOY, threads: 1, onProgress: () => undefined };

function runnerOn(device: string) {
  const runner = new JobRunner(modelPrograms([served]), { device, threads: 1 });
  onTestFinished(() => runner.close());
  return runner;
}

async function decoderOn({ evaluate, residence }: Omit<Worker, 'close'>) {
  // A rehearsal is not awaited, and a runner takes one job at a time.
  let turn: Promise<any> = Promise.resolve();
  const inTurn = (assignment) => (turn = turn.catch(() => {}).then(() => evaluate(assignment)));
  const worker = { evaluate: inTurn, residence, close: async () => {} };
  const decoder = encryptedDecoder(await Keyring.open(QUIET, 'create'), worker, model, QUIET);
  onTestFinished(() => decoder.close());
  return Object.assign(decoder, { atRest: () => turn.then(() => new Promise(setImmediate)) });
}

function spyOn(...given: Parameters<typeof vi.spyOn>) {
  const spy = vi.spyOn(...given);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

/** `tokens` are all so far, and the conversation lacks the last. */
async function expectRight(conversation: Conversation, tokens: number[]) {
  expect(worstError(await conversation.advance(tokens.slice(-1)), reference.logits(tokens))).toBeLessThan(0.02);
}

test('tokens are right one by one, across forms and ciphertexts of the cache, alone and together', async () => {
  const config = { num_hidden_layers: 1, head_dim: 32, model_type: 'mistral', sliding_window: 12 };
  const wide = writeRandomModel({ config: { ...config, max_position_embeddings: 64 } });
  const halves = await openCalibrated(wide);
  const decoder = await openEncryptedDecoder(halves.model, halves.served, { ...QUIET, simulate: true });
  onTestFinished(() => decoder.close());
  const { logits } = openReference(wide);
  const tokens = tokensOf(halves.model.config, 35, 98);
  const conversation = decoder.converse(tokens.slice(0, 1));
  for (const length of [2, 3, 4, 15, 16, 17, 18, 31, 32, 33, 34]) {
    const actual = await conversation.advance(tokens.slice(conversation.length, length));
    expect(worstError(actual, logits(tokens.slice(0, length)))).toBeLessThan(0.02);
  }
  // The second batch has the first one's form, with other gaps.
  for (const lengths of [
    [15, 9],
    [6, 15],
  ]) {
    const batch = decoder.converseTogether();
    await batch.advance(lengths.map((length) => tokens.slice(0, length)));
    for (let added = 1; added <= 3; added++) {
      const all = await batch.advance(lengths.map((length) => [tokens[length + added - 1]]));
      all.forEach((actual, i) =>
        expect(worstError(actual, logits(tokens.slice(0, lengths[i] + added)))).toBeLessThan(0.02),
      );
    }
  }
});

test('a further token is neither traced, planned nor dry-run again, and its cache stays on the card', async () => {
  const runner = runnerOn(idleDevice());
  const decoder = await decoderOn({ evaluate: (assignment) => runner.run(assignment), residence: runner });
  const conversation = decoder.converse([1]);
  for (const token of [9, 4, 17]) await conversation.advance([token]);
  const spies = [
    spyOn(Lowering.prototype, 'finish'),
    spyOn(RemoteCalls.prototype, 'call'),
    spyOn(CkksEvaluator.prototype, 'sum'),
  ];
  const before = { ...decoder.stats.card, sent: decoder.stats.bytesSent };
  await conversation.advance([30]);
  for (const spy of spies) expect(spy).not.toHaveBeenCalled();
  const added = (name: string) => decoder.stats.card[name] - before[name];
  expect(added('replayedLaunches')).toBeGreaterThan(0.99 * added('launches'));
  // Half of the embedding's ciphertext, unpacked, and a few tables.
  expect(added('bytesToDevice') + added('argumentBytes')).toBeLessThan(1.5 * (decoder.stats.bytesSent - before.sent));
  expect(decoder.stats.bytesSent - before.sent).toBeLessThan(decoder.stats.bytesSent / 3.9);
});

test('the first token of the next form finds it planned and recorded', async () => {
  const runner = runnerOn(idleDevice());
  const decoder = await decoderOn({ evaluate: (assignment) => runner.run(assignment), residence: runner });
  const calls = spyOn(RemoteCalls.prototype, 'call');
  const conversation = decoder.converse(tokensOf(model.config, 13, 1));
  while (conversation.length < 16) {
    await conversation.advance([9]);
    await vi.waitFor(
      () => expect(calls.mock.settledResults.map(({ type }) => type)).not.toContain('incomplete'),
      60_000,
    );
  }
  await decoder.atRest();
  const spies = [spyOn(Lowering.prototype, 'finish'), calls.mockClear(), spyOn(CkksEvaluator.prototype, 'sum')];
  const before = { ...decoder.stats.card };
  await conversation.advance([30]);
  for (const spy of spies) expect(spy).not.toHaveBeenCalled();
  expect(decoder.stats.card.argumentBytes - before.argumentBytes).toBeLessThan(10_000);
});

test("on PoCL, with no room for an encoded matrix, a replayed token has the CPU's very bits", async () => {
  const runners = ['opencl:0', 'cpu'].map(runnerOn);
  const resize = MatrixCache.prototype.resize;
  spyOn(MatrixCache.prototype, 'resize').mockImplementation(function (this: MatrixCache) {
    resize.call(this, 0);
  });
  // Or else the CPU would lack the cache.
  spyOn(Residents.prototype, 'keep').mockReturnValue(false);
  const replayed: boolean[] = [];
  const bytesOf = (result: Uint8Array) =>
    Buffer.concat(openResult(result).ciphertexts.flatMap(({ c0, c1 }) => [c0, c1]));
  const decoder = await decoderOn({
    async evaluate(assignment) {
      const result = await runners[0].run(assignment);
      expect(bytesOf(result).equals(bytesOf(await runners[1].run(assignment)))).toBe(true);
      replayed.push(openResult(result).report.counters.replayedLaunches > 0);
      return result;
    },
  });
  const conversation = decoder.converse([1]);
  for (const length of [2, 3, 4]) await expectRight(conversation, [1, 9, 4, 17].slice(0, length));
  expect(replayed).toEqual([false, true, true]);
});

test.skipIf(!HAS_CUDA_TOOLS)(
  'on CUDA, a cache on the card outlasts a fork and an abort, a rehearsed form is right, and a lost cache is made again',
  async () => {
    const runner = runnerOn('cuda:0');
    let stopAfter = Infinity;
    const decoder = await decoderOn({
      evaluate: (assignment) =>
        runner.run({
          ...assignment,
          onProgress({ fraction }) {
            if (fraction > stopAfter) throw new Error('Enough.');
          },
        }),
      residence: runner,
    });
    const prefix = tokensOf(model.config, 13, 1);
    const first = decoder.converse(prefix);
    await first.advance([9]);
    const second = first.fork();
    await expectRight(first, [...prefix, 9, 4]);
    stopAfter = 0.2;
    await expect(second.advance([30])).rejects.toThrow('Enough.');
    stopAfter = Infinity;
    await expectRight(second, [...prefix, 9, 17]);
    expect(decoder.stats.card.replayedLaunches).toBeGreaterThan(0);
    expect(decoder.stats.steps).toBe(3);
    await second.advance([5]);
    await expectRight(second, [...prefix, 9, 17, 5, 8]);

    // As after DEVICE_FAILED.
    runner.close();
    await expectRight(first, [...prefix, 9, 4, 6]);
  },
);
