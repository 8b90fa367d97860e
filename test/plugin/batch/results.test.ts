import { appendFileSync, copyFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { runBatch } from '../../../index.js';
import { ResultFile } from '../../../plugin/batch/results.js';
import { scratch } from '../../queue/support.js';

const prompts = ['a', 'b'].map((id) => ({ id, prompt: `Prompt ${id}` }));
const FIRST = '{"id":"a","text":"é"}\n';
const open = (path: string, changes = {}) =>
  ResultFile.open(path, { prompts, settings: { maxNewTokens: 8 }, onWait() {}, ...changes });

async function halfDone() {
  const path = join(scratch(), 'out.jsonl');
  const results = await open(path);
  await results.write({ id: 'a', text: 'é' });
  await results.close();
  return path;
}

test('a last line that was cut at any byte is dropped, and one that lacks only its end is kept', async () => {
  const path = await halfDone();
  const second = Buffer.from('{"id":"b","text":"é"}\n');
  for (let cut = 0; cut <= second.length; cut++) {
    writeFileSync(path, FIRST);
    appendFileSync(path, second.subarray(0, cut));
    const results = await open(path);
    expect([results.has('a'), results.has('b')]).toEqual([true, cut >= second.length - 1]);
    if (!results.has('b')) await results.write({ id: 'b', text: 'é' });
    await results.close();
    expect(readFileSync(path, 'utf8')).toBe(FIRST + second);
  }
});

test.each<[string, (path: string) => unknown, object, RegExp]>([
  ['other settings', () => {}, { settings: { maxNewTokens: 9 } }, /begun with maxNewTokens 8, and this run has 9/],
  ['an edited prompt', () => {}, { prompts: [{ id: 'a', prompt: 'New' }] }, /"a", whose prompt has changed/],
  ['no state', (path) => rmSync(`${path}.state`), {}, /no readable .*state/],
  ['a later state', (path) => writeFileSync(`${path}.state`, '{"version":2}'), {}, /format version 2/],
  ['a foreign line', (path) => appendFileSync(path, 'notes\n{"id":'), {}, /line 2: this is no result/],
])('an output with %s is refused and left as it is', async (_, prepare, changes, cause) => {
  const path = await halfDone();
  prepare(path);
  const before = readFileSync(path, 'utf8');
  await expect(open(path, changes)).rejects.toThrow(cause);
  expect([readFileSync(path, 'utf8'), existsSync(`${path}.lock`)]).toEqual([before, false]);
});

test('unfinished prompts may change, and new ones may come', async () => {
  const changed = [prompts[0], { id: 'b', prompt: 'New' }, { id: 'c', prompt: 'More' }];
  const results = await open(await halfDone(), { prompts: changed });
  expect(changed.map(({ id }) => results.has(id))).toEqual([true, false, false]);
  await results.close();
});

test('a second run on the same output is kept out', async () => {
  const path = await halfDone();
  const [first, onWait] = [await open(path), vi.fn()];
  await expect(open(path, { onWait })).rejects.toThrow(/Another run is writing/);
  expect(onWait).toHaveBeenCalledOnce();
  await first.close();
});

test('an output that version 1 finished is still recognized', async () => {
  const out = join(scratch(), 'out.jsonl');
  for (const ending of ['', '.state']) copyFileSync(`test/fixtures/batch-v1.jsonl${ending}`, out + ending);
  const summary = await runBatch('test/fixtures/batch-prompts.jsonl', { out, simulate: true });
  expect(summary).toEqual({ prompts: 3, skipped: 3, errors: 0 });
});

test('a run from before chats resumes as one without `chat`, even if it had `messages` for errors', async () => {
  const path = join(scratch(), 'out.jsonl');
  const before = await open(path, { prompts: [{ id: 'a', error: 'No prompt.' }] });
  await before.write({ id: 'a', error: 'No prompt.' });
  await before.close();
  const chats = [{ id: 'a', prompt: [{ role: 'user', content: 'Hi' }] }];
  const resume = (chat: boolean) => open(path, { prompts: chats, settings: { maxNewTokens: 8, chat } });
  await expect(resume(true)).rejects.toThrow('begun with chat false');
  const results = await resume(false);
  expect(results.hasError('a')).toBe(true);
  await results.close();
});
