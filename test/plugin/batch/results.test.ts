import {
  appendFileSync,
  chmodSync,
  existsSync,
  readFileSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { ResultFile } from '../../../plugin/batch/results.js';
import { scratch } from '../../queue/support.js';

const prompts = ['a', 'b'].map((id) => ({ id, prompt: `Prompt ${id}` }));
const FIRST = '{"id":"a","text":"é"}\n';
const open = (path: string, changes = {}) =>
  ResultFile.open(path, {
    prompts,
    model: { name: 'm', digest: 'd' },
    settings: { maxNewTokens: 8 },
    onWait() {},
    onLost() {},
    ...changes,
  });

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
  ['other tools', () => {}, { prompts: [{ ...prompts[0], tools: [{}] }] }, /whose prompt has changed/],
  ['another model', () => {}, { model: { name: 'm', digest: 'e' } }, /begun with another model/],
  ['no state', (path) => rmSync(`${path}.state`), {}, /no readable .*state/],
  ['a later state', (path) => writeFileSync(`${path}.state`, '{"version":3}'), {}, /format version 3/],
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

test('a run that was overtaken while it stood still adds no line, and says so', async () => {
  const path = await halfDone();
  const frozen = await open(path);
  utimesSync(`${path}.lock`, 0, 0);
  const second = await open(path);
  await second.write({ id: 'b', text: 'second' });
  await expect(frozen.write({ id: 'b', text: 'frozen' })).rejects.toThrow('has taken over');
  await expect(frozen.hold(['b'])).rejects.toThrow('has taken over');
  await Promise.all([second.close(), frozen.close()]);
  expect(readFileSync(path, 'utf8')).toBe(`${FIRST}{"id":"b","text":"second"}\n`);
});

test('only their owner can read the results and the state, even where an earlier run left them open', async () => {
  const path = await halfDone();
  const files = [path, `${path}.state`];
  const modes = () => files.map((file) => statSync(file).mode & 0o777);
  expect(modes()).toEqual([0o600, 0o600]);
  for (const file of files) chmodSync(file, 0o644);
  await (await open(path)).close();
  expect(modes()).toEqual([0o600, 0o600]);
});
