import { expect, onTestFinished, test } from 'vitest';
import { Keyring } from '../../../he/keys/keyring.js';
import { openJob, openResult, sealResult } from '../../../jobs/envelope.js';
import { JobRunner } from '../../../jobs/runner.js';
import { encryptedDecoder } from '../../../models/run/decoder.js';
import { modelPrograms } from '../../../models/run/program.js';
import { flipped } from '../../he/damage.js';
import { TOY } from '../../he/kit.js';
import { openCalibrated } from './calibrated.js';
import { writeRandomModel } from './random-model.js';

test('a flipped bit in the logits, an alarm or the cache is damage, and no reason to calibrate', async () => {
  const { model, served } = await openCalibrated(writeRandomModel({ config: { num_hidden_layers: 1 } }));
  const runner = new JobRunner(modelPrograms([served]), { device: 'cpu', threads: 1 });
  onTestFinished(() => runner.close());
  // The first token's result is computed once, and then comes back with one of its ciphertexts damaged.
  let first: any;
  let damaged: number | undefined;
  const evaluate = async (assignment) => {
    const { tag, program }: any = openJob(assignment.job);
    if (program.past > 1) return runner.run(assignment);
    first ??= openResult(await runner.run(assignment));
    const ciphertexts = first.ciphertexts.map((c, i) => (i === damaged ? flipped(c) : c));
    return sealResult({ ...first, tag, ciphertexts });
  };
  const keyring = await Keyring.open({ params: TOY }, 'create');
  const decoder = encryptedDecoder(keyring, { evaluate, close: async () => undefined }, model, {});
  await decoder.converse([1]).advance([5]);

  // The logits, the keys and the values, and then the alarms.
  expect(first.ciphertexts.length).toBeGreaterThan(5);
  for (damaged = 0; damaged < first.ciphertexts.length; damaged++) {
    const conversation = decoder.converse([1]);
    const twoTokens = conversation.advance([5]).then(() => conversation.advance([7]));
    await expect(twoTokens).rejects.toMatchObject({
      code: 'BAD_RESULT',
      message: expect.not.stringMatching(/alibrat/),
    });
  }
  await decoder.close();
});
