import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { saveCiphertexts } from '../../he/formats/ciphertexts.js';
import { writeHalves } from '../../models/files/folders-write.js';
import { keyringCipher } from '../../models/run/cipher.js';
import { encryptRun } from '../../models/run/encoder/inputs.js';
import { stopAllProcesses } from '../../scripts/queue/processes.js';
import { worstError } from '../compare.js';
import { openCalibrated } from '../models/encoder/fixtures.js';
import { scratch } from '../queue/support.js';
import { RawUser, toyKeyring, toyOwner } from './support.js';

afterAll(stopAllProcesses);

test("a classifier gives PyTorch's logits and one quiet alarm, and never its states", async () => {
  const { checkpoint, model, texts, output } = await openCalibrated('distilbert');
  const out = scratch();
  await writeHalves(out, { checkpoint, ranges: model.ranges, context: 40 });
  const owner = toyOwner(join(out, 'server'));
  const token = await owner.add('ann');
  const [{ url }, keyring] = await Promise.all([owner.serve(), toyKeyring()]);
  const ann = await new RawUser(url, token, keyring, { checkpoint }).open();
  const { name, digest, kind } = ann.listing;
  const plan = (run: object) =>
    ann.send('POST', '/v1/calls', {
      kind,
      model: name,
      digest,
      keySet: ann.keySet,
      run: { tokens: 16, sequences: 1, ...run },
    });
  expect((await plan({ pooling: 'none' })).json.error.message).toMatch(/no value from before it/);
  expect((await plan({ ...output, tokens: 128 })).status).toBe(413);
  expect((await ann.send('POST', '/v1/calls', ann.request({ prefix: [] }))).json.error.message).toMatch(/no decoder/);

  const { json: call } = await plan(output);
  await ann.sendKeys(call.keys);
  const path = `/v1/calls/${call.id}`;
  const input = encryptRun(keyringCipher(keyring), model, call.inputs, [texts[1]]);
  await ann.ok('PUT', `${path}/input`, saveCiphertexts(keyring.owner, input));
  const { logits, rings, returned } = await ann.finish({ path, steps: [call] });
  expect([rings, returned.length]).toEqual([false, 2]);
  expect(worstError(logits.slice(0, texts[1].logits.length), texts[1].logits)).toBeLessThan(0.02);
});
