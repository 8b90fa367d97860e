// Folders that release 9a8a46e compiled. Never make them again.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { openModelFolder, openServerHalf } from '../../models/files/folders.js';
import { openEncryptedDecoder } from '../../service.js';
import { worstError } from '../compare.js';
import { TOY } from '../he/kit.js';
import { openReference } from '../models/decoder/reference.js';

const PLAIN = 'test/fixtures/model-v1';
/** With every bias, shared keys and values, and a huge channel in token 7. */
const SCALED = 'test/fixtures/model-v1-scaled';

async function open(fixture: string) {
  const { ranges } = (await openModelFolder(join(fixture, 'client'))).compiled!;
  return { ranges, stored: JSON.parse(readFileSync(join(fixture, 'client/ranges.json'), 'utf8')) };
}

test('one count gets the name of whichever value it meant', async () => {
  const { ranges, stored } = await open(PLAIN);
  expect(ranges.first[0].ranges['mlp.gate_proj#norm']).toEqual(stored.first[0]['norm 3']);
  expect(ranges.later[0].ranges['self_attn.q_proj.rope#norm']).toEqual(stored.later[0]['norm 3']);
});

test("no range is lost, and each norm's choice is recovered", async () => {
  const { ranges, stored } = await open(SCALED);
  for (const part of ['first', 'later']) {
    expect(ranges[part].map((stage) => Object.values(stage.ranges))).toEqual(stored[part].map(Object.values));
  }
  expect(ranges.later.map(({ choices }) => choices)).toEqual([
    { input_layernorm: 'rough', post_attention_layernorm: 'rough' },
    { input_layernorm: 'reused', post_attention_layernorm: 'reused' },
    { 'model.norm': 'rough' },
  ]);
});

test.each([PLAIN, SCALED])('the halves of %s keep their digest, and run from position 0 on', async (fixture) => {
  const { config, embedding, compiled } = await openModelFolder(join(fixture, 'client'));
  const served = await openServerHalf(join(fixture, 'server'));
  const { digest } = JSON.parse(readFileSync(join(fixture, 'client/ciphermax.json'), 'utf8'));
  expect([compiled!.digest, served.digest]).toEqual([digest, digest]);
  const options = { simulate: true, params: TOY, onProgress: () => undefined };
  const decoder = await openEncryptedDecoder({ config, embedding, ...compiled! }, served, options);
  onTestFinished(() => decoder.close());
  const tokens = [1, 9, 7, 12];
  const expected = openReference(join(fixture, 'server')).logits(tokens);
  expect(worstError(await decoder.converse().advance(tokens), expected)).toBeLessThan(0.02);
});
