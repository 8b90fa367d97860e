// Jobs as they wait in a queue, under the fixtures' key. Never make these files again: add new ones for a new version.
import { cpSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { Keyring } from '../../he/keys/keyring.js';
import { dryRunJob } from '../../jobs/dry-run.js';
import { openJob, openResult } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { circuitFor } from '../../jobs/program.js';
import { openLocalWorker } from '../../service.js';
import { expectedSoftmax, newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';

const FIXTURES = 'test/fixtures/v1';

/** Gives the slots of each ciphertext of the result. */
async function evaluate(job) {
  const keys = newFolder();
  cpSync(`${FIXTURES}/keys`, keys, { recursive: true });
  const keyring = await Keyring.open({ params: TOY, keys }, 'decrypt');
  onTestFinished(() => keyring.close());
  const worker = await openLocalWorker({ params: TOY, device: 'cpu' });
  onTestFinished(() => worker.close());

  const envelope = openJob(job);
  const needed = dryRunJob(circuitFor(SOFTMAX_PROGRAMS, envelope), envelope).keys;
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
