// Jobs as they wait in a queue, under the fixtures' key. Never make these files again: add new ones for a new version.
import { cpSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { Keyring } from '../../he/keys/keyring.js';
import { dryRunJob } from '../../jobs/dry-run.js';
import { openJob, openResult } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { circuitFor } from '../../jobs/program.js';
import { openServerHalf } from '../../models/files/folders.js';
import { llamaPrograms } from '../../models/run/program.js';
import { openLocalWorker } from '../../service.js';
import { rings } from '../../tensor/circuit/alarm.js';
import { expectedSoftmax, newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';
import { openReference } from '../models/decoder/reference.js';

const FIXTURES = 'test/fixtures/v1';

/** Gives the slots of each ciphertext of the result. */
async function evaluate(job, models = []) {
  const keys = newFolder();
  cpSync(`${FIXTURES}/keys`, keys, { recursive: true });
  const keyring = await Keyring.open({ params: TOY, keys }, 'decrypt');
  onTestFinished(() => keyring.close());
  const worker = await openLocalWorker({ params: TOY, device: 'cpu', models });
  onTestFinished(() => worker.close());

  const envelope = openJob(job);
  const needed = dryRunJob(circuitFor({ ...SOFTMAX_PROGRAMS, ...llamaPrograms(models) }, envelope), envelope).keys;
  await keyring.addKeys(needed);
  const offer = offerKeys(keyring.folder, keyring.owner, needed);
  const result = openResult(await worker.evaluate({ job: new Uint8Array(job), ...offer }));
  return result.ciphertexts.map((ciphertext) => keyring.decryptor.decrypt(ciphertext));
}

test('a stored softmax job with the paired bootstrap and the faster circuits runs', async () => {
  const job = readFileSync(`${FIXTURES}/paired-job.bin`);
  for (const field of ['"bootstrap":"paired"', '"nested"', '"unaveraged":true', '"factored":true', '"period":512']) {
    expect(job.includes(field), field).toBe(true);
  }
  const [slots] = await evaluate(job);
  const [dim, lanes] = [8, 64];
  for (const row of [0, 1]) {
    const scores = Array.from({ length: dim }, (_, place) => (((row * dim + place) * 5) % 7) / 2);
    const expected = [...expectedSoftmax(scores, dim)].map((p) => expect.closeTo(p, 3));
    expect(scores.map((_, place) => slots[place * lanes + row])).toEqual(expected);
  }
});

test("a stored job of a whole model runs, and its result is in version 1's order", async () => {
  const served = await openServerHalf('test/fixtures/model-v1/server');
  const result = await evaluate(readFileSync(`${FIXTURES}/model-job.bin`), [served]);
  // The logits, the one layer's keys, values and alarm, and the head's alarm.
  expect(result).toHaveLength(5);
  const expected = [...openReference(served.folder).logits([1, 4, 5])];
  expect([...result[0].subarray(0, 16)]).toEqual(expected.map((logit) => expect.closeTo(logit, 1)));
  expect(result.slice(3).map(rings)).toEqual([false, false]);
});
