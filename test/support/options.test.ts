import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { openClient, openEvaluator, planSoftmax } from '../../he-entry.js';
import { createSoftmax, runBatch, withEncryptedSession, withEncryptedSoftmax } from '../../index.js';
import { checkOptionNames } from '../../support/options.js';

const params = 'insecure-n12';
const range = [-4, 4] as const;
const keys = mkdtempSync(join(tmpdir(), 'ciphermax-options-'));
afterAll(() => rmSync(keys, { recursive: true }));

const refusal = (text: string) => ({ code: 'BAD_ARGUMENT', message: expect.stringContaining(text) });
const loose = (options: object) => options as never;

function warningsOf(owner: Parameters<typeof checkOptionNames>[0], options: object): string[] {
  const messages: string[] = [];
  const listener = (progress: object) => messages.push((progress as { message: string }).message);
  for (let call = 0; call < 2; call++) checkOptionNames(owner, options, listener);
  return messages;
}

describe('the names of options', () => {
  it.each([
    ['softmax', { casual: true }, '`causal`?'],
    ['softmax', { Causal: true }, '`causal`?'],
    ['softmax', { is_causal: true }, '`causal`'],
    ['softmax', { mask: [[1, 0]] }, '-Infinity'],
    ['softmax', { attention_mask: [[1, 0]] }, '-Infinity'],
    ['softmax', { temperature: 0.5 }, 'Scale the scores'],
    ['softmax', { scale: 0.125 }, 'Scale the scores'],
    ['softmax', { axis: 0 }, 'Transpose'],
    ['planSoftmax', { causal: true }, 'a plan by `mask`'],
    ['planSoftmax', { levelLeft: 2 }, '`levelsLeft`?'],
    ['runBatch', { max_new_tokens: 2 }, '`maxNewTokens`?'],
    ['runBatch', { do_sample: true }, 'greedy'],
  ] as const)('%s refuses %j', (owner, options, text) => {
    expect(() => warningsOf(owner, options)).toThrow(expect.objectContaining(refusal(text)));
  });

  it.each([
    ['softmax', { label: 'mine' }],
    ['softmax', { temperature: 1 }],
    ['softmax', { axis: -1 }],
    ['runBatch', { port: 80 }],
    ['planSoftmax', { causal: false }],
    ['openClient', { mask: () => true }],
    ['openEvaluator', { simulate: true }],
  ] as const)('%s warns once of %j', (owner, options) => {
    expect(warningsOf(owner, options)).toEqual([expect.stringContaining(`\`${Object.keys(options)[0]}\` is not`)]);
  });

  it('says nothing of real options, or of a name without a value', () => {
    expect(warningsOf('softmax', { range, causal: true, mask: undefined })).toEqual([]);
  });

  it('are checked by every public function', async () => {
    const wrong = loose({ param: params });
    const softmax = await createSoftmax({ params, simulate: true, onProgress() {} });
    const client = await openClient({ params, keys, onProgress() {} });
    const calls = [
      () => createSoftmax(wrong),
      () => softmax([[1, 2]], loose({ range, casual: true })),
      () => withEncryptedSoftmax({}, wrong),
      () => withEncryptedSession(loose({}), 'model.onnx', wrong),
      () => runBatch([], wrong),
      () => planSoftmax(wrong),
      () => openClient(wrong),
      () => openEvaluator(wrong),
      () => client.encrypt([1], loose({ level: 1, scael: 2 ** 40 })),
    ];
    for (const call of calls) await expect((async () => call())()).rejects.toMatchObject(refusal('Did you mean'));
    await Promise.all([softmax.close(), client.close()]);
  });

  it('lets one object serve createSoftmax and its calls, but never drops its `causal`', async () => {
    const shared = { params, simulate: true, range, causal: true, onProgress() {} };
    const softmax = await createSoftmax(shared);
    expect((await softmax([[1, 2]], shared))[0][1]).toBe(0);
    await expect(softmax([[1, 2]], { range })).rejects.toMatchObject(refusal('Pass it to each call'));
    await softmax.close();
  });
});
