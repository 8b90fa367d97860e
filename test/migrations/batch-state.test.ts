import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runBatch } from '../../index.js';
import { ResultFile } from '../../plugin/batch/results.js';
import { scratch } from '../queue/support.js';

const PROMPTS = 'test/fixtures/batch-prompts.jsonl';
const LINES = readFileSync('test/fixtures/batch-v1.jsonl', 'utf8');

function stored(version: string) {
  const out = join(scratch(), 'out.jsonl');
  for (const ending of ['', '.state']) copyFileSync(`test/fixtures/batch-${version}.jsonl${ending}`, out + ending);
  return out;
}

test.each(['v1', 'v2'])('an output that %s finished is still recognized', async (version) => {
  const out = stored(version);
  const before = readFileSync(out, 'utf8');
  expect(await runBatch(PROMPTS, { out, simulate: true })).toEqual({ prompts: 3, skipped: 3, errors: 0 });
  expect(readFileSync(out, 'utf8')).toBe(before);
});

test('an output that v1 began is finished with the line that it lacks', async () => {
  const out = stored('v1');
  writeFileSync(out, LINES.replace(/.*\n$/, ''));
  const summary = await runBatch(PROMPTS, { out, simulate: true, range: [-64, 64], onProgress() {} });
  expect(summary).toEqual({ prompts: 3, skipped: 2, errors: 0 });
  expect(readFileSync(out, 'utf8')).toBe(LINES);
});

function firstVersion(line: object, hash: string) {
  const out = join(scratch(), 'out.jsonl');
  writeFileSync(out, `${JSON.stringify(line)}\n`);
  writeFileSync(`${out}.state`, JSON.stringify({ version: 1, settings: { model: './m' }, prompts: [['a', hash]] }));
  return async ({ name = './m', digest = 'd', chat = false, ...entry }: any = {}) => {
    const prompts = [{ id: 'a', prompt: [{ role: 'user', content: 'Hi' }], ...entry }];
    const listeners = { onWait() {}, onLost() {} };
    const results = await ResultFile.open(out, { prompts, model: { name, digest }, settings: { chat }, ...listeners });
    await results.close();
    return results;
  };
}

test('v1 knows its model by path, however that is spelt, and from then on by content', async () => {
  const resume = firstVersion({ id: 'a', text: 'Once' }, '4oYiLCKexzsbxSDY');
  const prompt = 'Once upon a time';
  await expect(resume({ prompt, name: './other' })).rejects.toThrow('another model');
  expect((await resume({ prompt, name: 'm/' })).has('a')).toBe(true);
  await expect(resume({ prompt, digest: 'e' })).rejects.toThrow('another model');
});

test('a run from before chats resumes as one without `chat`, even if it had `messages` for errors', async () => {
  const resume = firstVersion({ id: 'a', error: 'No prompt.' }, '47DEQpj8HBSa-_TI');
  await expect(resume({ chat: true })).rejects.toThrow('begun with chat false');
  expect((await resume()).hasError('a')).toBe(true);
});

test('a line of v1 stays although its entry has tools', async () => {
  const resume = firstVersion({ id: 'a', text: 'Once' }, '4oYiLCKexzsbxSDY');
  expect((await resume({ prompt: 'Once upon a time', tools: [{ name: 'f' }] })).has('a')).toBe(true);
});
