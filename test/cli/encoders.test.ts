// The encoders' commands on the real engine, against Python's answers.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeHalves } from '../../models/files/folders-write.js';
import { openChosenModel, withRanges } from '../../plugin/tasks/open.js';
import { worstError } from '../compare.js';
import { TOY } from '../he/kit.js';
import { linesOf } from '../models/decoder/compiled.js';
import { temporaryFolder } from '../models/decoder/random-model.js';
import { bert, bertWith, FIRST_TOKEN, near, PYTHON, sentenceFiles, unitOf } from '../plugin/tasks/encoder-support.js';
import { as, startRedis, toyWorker } from '../queue/support.js';
import { spawnCli } from './spawn-cli.js';

const { texts } = PYTHON;
const work = temporaryFolder();

async function run(...args: string[]) {
  const { code, stdout, stderr } = await spawnCli('dist/cli/main.js', [...args, '--params', TOY]).ended;
  expect(code, stderr).toBe(0);
  return stdout;
}

test("embed follows a compiled model's pooling, on ciphertexts and through a queue", async () => {
  const out = join(work, 'compiled');
  const opened = await openChosenModel({ model: bertWith('bare', sentenceFiles(FIRST_TOKEN, 'Normalize')) }, {});
  const { ranges } = (await withRanges(opened)).client;
  await writeHalves(out, { checkpoint: opened.folder.checkpoint!, ranges, context: opened.context });
  const redis = await startRedis();
  await toyWorker(redis.url, '--model', join(out, 'server'));
  const lines = await run('embed', texts[0], '', '--model', join(out, 'client'), '--redis', as('client', redis.url));
  const vectors = lines
    .trim()
    .split('\n')
    .flatMap((line) => JSON.parse(line));
  expect(
    worstError(
      vectors,
      [0, 2].flatMap((i) => unitOf(PYTHON.states[i][0])),
    ),
  ).toBeLessThan(0.005);
});

test('classify ranks a passage for a query, on ciphertexts, beside the plain model', async () => {
  const [query, passage] = PYTHON.pairs[0];
  const output = await run('classify', '--query', query, passage, '--model', bert('one-label'), '--compare', '--json');
  const { results, compare, simulated } = JSON.parse(output);
  expect([results, compare.plainResults]).toMatchObject([[near(PYTHON.ranks[0], 2)], [near(PYTHON.ranks[0])]]);
  expect(compare.worstError).toBeCloseTo(Math.abs(results[0].logits[0] - compare.plainResults[0].logits[0]), 5);
  expect(simulated).toBe(false);
});

test('batch and fidelity take an encoder', async () => {
  const file = join(work, 'texts.txt');
  const out = join(work, 'labels.jsonl');
  const model = ['--model', bert('labels'), '--simulate'];
  writeFileSync(file, texts.slice(0, 2).join('\n'));
  await run('batch', file, '--task', 'classify', '--out', out, ...model);
  expect(linesOf(out)).toMatchObject(PYTHON.labels.slice(0, 2).map(([best]) => near(best, 2)));
  const { tokens, output } = JSON.parse(await run('fidelity', file, '--encrypt', 'model', '--json', ...model));
  expect(tokens).toBe(PYTHON.ids[0].length + PYTHON.ids[1].length - 2);
  expect(output.maxError).toBeGreaterThan(0);
  expect(output.maxError).toBeLessThan(0.02);
});
