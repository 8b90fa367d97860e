import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { runBatch } from '../../../index.js';
import { runPrompts } from '../../../plugin/batch/run.js';
import { chooseModel } from '../../../plugin/softmax/choose-model.js';
import { CiphermaxError } from '../../../support/errors.js';
import { generateIds, tokenize } from '../../../plugin/host.js';
import { startCli } from '../../../scripts/queue/processes.js';
import { SAMPLE_PROMPTS } from '../../../scripts/queue/sample.js';
import { eventually, killAlone, outcomes, scratch, startRedis, TOY, toyWorker } from '../../queue/support.js';
import { MODEL, testService } from '../support.js';

/** Two layers and the vocabulary. */
const JOBS_PER_TOKEN = 3;
const TOY_OPTIONS = { params: 'insecure-n12', threads: 1, onProgress() {} };

function linesOf(out: string) {
  const lines = existsSync(out) ? readFileSync(out, 'utf8').split('\n').slice(0, -1) : [];
  return lines.map((line) => JSON.parse(line)).sort((a, b) => a.id - b.id);
}

/** The lines that the stock model gives, with no plugin. */
async function plainLines(prompts: readonly string[], max_new_tokens: number) {
  const { host, tokenizer, loadPlain } = await chooseModel({ dtype: 'fp32' });
  const model = await loadPlain();
  const lines: object[] = [];
  for (const prompt of prompts) {
    const ids = await generateIds(host, model, tokenize(tokenizer, prompt), { max_new_tokens, do_sample: false });
    lines.push({ id: lines.length + 1, text: tokenizer.decode(ids, { skip_special_tokens: true }) });
  }
  await model.dispose();
  return lines;
}

function copyOfDemo() {
  const folder = join(scratch(), 'model');
  cpSync(MODEL, folder, { recursive: true });
  return folder;
}

function editJson(path: string, edit: (json: any) => unknown) {
  const json = JSON.parse(readFileSync(path, 'utf8'));
  edit(json);
  writeFileSync(path, JSON.stringify(json));
}

/** A batch on a service that computes in the clear, and keeps what a worker would be sent. */
function inTheClear(options = {}) {
  const service = testService();
  const all = { ...TOY_OPTIONS, out: join(scratch(), 'out.jsonl'), maxNewTokens: 2, range: [-64, 64], ...options };
  const run = (prompts, more = {}) =>
    runPrompts(prompts, { ...all, ...more } as any, { openSoftmaxService: service.open } as any);
  return { service, run, lines: () => linesOf(all.out) };
}

test("sixteen prompts share each softmax's job, and give the plain model's text", async () => {
  const { url } = await startRedis();
  const worker = await toyWorker(url);
  const out = join(scratch(), 'out.jsonl');
  const heard: any[] = [];
  const onProgress = (progress: any) => void (progress.status === 'batch' && heard.push(progress));
  const summary = await runBatch(SAMPLE_PROMPTS, { ...TOY_OPTIONS, onProgress, out, redis: url, maxNewTokens: 2 });
  expect(summary).toEqual({ prompts: 16, skipped: 0, errors: 0 });
  expect(linesOf(out)).toEqual(await plainLines(SAMPLE_PROMPTS, 2));
  await eventually(() => expect(outcomes(worker)).toEqual(Array(2 * JOBS_PER_TOKEN).fill('done')));
  const fractions = heard.map(({ fraction }) => fraction);
  expect(fractions).toEqual(fractions.toSorted((a, b) => a - b));
  expect([heard[0].finished, heard.at(-1)]).toEqual([0, { status: 'batch', finished: 16, total: 16, fraction: 1 }]);
});

test('a batch that is killed resumes with the same command, and repeats no finished prompt', async () => {
  const { url } = await startRedis();
  const worker = await toyWorker(url);
  const folder = scratch();
  const [file, out] = [join(folder, 'prompts.txt'), join(folder, 'out.jsonl')];
  const prompts = SAMPLE_PROMPTS.slice(0, 6);
  writeFileSync(file, prompts.join('\n'));
  const command = ['batch', file, '--out', out, '--max-new-tokens=1', '--batch-size=2', '--redis', url, ...TOY];
  const killed = startCli(command);
  await eventually(() => expect(linesOf(out).length).toBeGreaterThanOrEqual(2));
  await killAlone(killed);
  const [before, finished] = [readFileSync(out, 'utf8'), linesOf(out).length];
  expect(finished).toBeLessThan(6);
  await worker.stop('SIGTERM');

  const next = await toyWorker(url);
  const resumed = startCli(command);
  expect(await resumed.ended, resumed.stderr).toBe(0);
  expect(resumed.stderr).toContain(`6 prompts, ${finished} of them from an earlier run`);
  expect(readFileSync(out, 'utf8').slice(0, before.length)).toBe(before);
  expect(linesOf(out)).toEqual(await plainLines(prompts, 1));
  // The killed run may have left one job in the queue.
  expect(outcomes(next).length).toBeLessThanOrEqual(Math.ceil((6 - finished) / 2) * JOBS_PER_TOKEN + 1);
});

test.each(['huggingface', 'xenova'] as const)('on %s a bad prompt gets an error and spoils no other', async (host) => {
  const out = join(scratch(), 'out.jsonl');
  const good = SAMPLE_PROMPTS.slice(0, 5);
  const prompts = [...good, 'king '.repeat(200), ' ', null as any];
  const options = { ...TOY_OPTIONS, out, host, simulate: true, maxNewTokens: 3, batchSize: 2, groups: 2 };
  expect(await runBatch(prompts, options)).toEqual({ prompts: 8, skipped: 0, errors: 3 });
  const causes = [/context of 128/, /empty/, /neither text/];
  const errors = causes.map((cause, i) => ({ id: 6 + i, error: expect.stringMatching(cause) }));
  expect(linesOf(out)).toEqual([...(await plainLines(good, 3)), ...errors]);
  expect(await runBatch(prompts, options)).toEqual({ prompts: 8, skipped: 8, errors: 3 });
  expect(linesOf(out)).toHaveLength(8);
});

test('a prompt whose scores leave the range in mid-run does not hold up its group', async () => {
  const out = join(scratch(), 'out.jsonl');
  const prompts = ['The', 'ZZ?! 99 )( qq ~~ Xx '.repeat(4)];
  await runBatch(prompts, { ...TOY_OPTIONS, out, simulate: true, maxNewTokens: 1, range: [-11, 10] });
  const outside = { id: 2, error: expect.stringMatching(/outside the public range/) };
  expect(linesOf(out)).toEqual([...(await plainLines(['The'], 1)), outside]);
});

test('a prompt comes back as it was written, whatever the tokenizer makes of it', async () => {
  const out = join(scratch(), 'out.jsonl');
  const prompt = 'Hello , 你好 ! The king';
  await runBatch([prompt], { ...TOY_OPTIONS, out, simulate: true, maxNewTokens: 1 });
  expect(linesOf(out)).toEqual([{ id: 1, text: expect.stringMatching(`^${prompt}.`) }]);
});

test('a stopped batch writes no error line, so the next run finishes it', async () => {
  const stop = new AbortController();
  const options = { ...TOY_OPTIONS, out: join(scratch(), 'out.jsonl'), simulate: true, maxNewTokens: 1, batchSize: 1 };
  const onProgress = (progress: any) => progress.finished === 1 && progress.fraction > 0.5 && stop.abort('Enough.');
  const prompts = SAMPLE_PROMPTS.slice(0, 2);
  await expect(runBatch(prompts, { ...options, onProgress, signal: stop.signal })).rejects.toBe('Enough.');
  expect(await runBatch(prompts, options)).toEqual({ prompts: 2, skipped: 1, errors: 0 });
});

test('groups are even and separate, and a failure of the service is blamed on no prompt', async () => {
  const { service, run, lines } = inTheClear({ batchSize: 4, groups: 8 });
  const failure = new CiphermaxError('UNKNOWN_VERSION', 'The worker is too old.');
  service.before = () => vi.waitUntil(() => service.requests.length > 1).then(() => Promise.reject(failure));
  await expect(run(Array(5).fill('The'))).rejects.toBe(failure);
  const rowsEach = 4 * service.requests[0].dim;
  expect([service.requests.map(({ rows }) => rows / rowsEach).sort(), lines()]).toEqual([[2, 3], []]);
});

test('the worker cannot tell which prompt left a range', async () => {
  const prompts = ['The', 'ZZ?! 99 )( qq ~~ Xx '.repeat(4)];
  const [narrow, wide] = [inTheClear({ range: [-11, 10], maxNewTokens: 1 }), inTheClear({ maxNewTokens: 1 })];
  expect([await narrow.run(prompts), await wide.run(prompts)]).toMatchObject([{ errors: 1 }, { errors: 0 }]);
  const seen = ({ service }) =>
    service.requests.map(({ rows, dim, scores }) => [rows, dim, scores.map(Number.isFinite)]);
  expect(seen(narrow)).toEqual(seen(wide));
});

test('a model is known by its files, and not by its path', async () => {
  const model = copyOfDemo();
  const { run } = inTheClear({ model });
  await run(['The']);
  for (const same of [`${model}/`, copyOfDemo()])
    expect(await run(['The'], { model: same })).toMatchObject({ skipped: 1 });

  const retokenized = copyOfDemo();
  editJson(join(retokenized, 'tokenizer.json'), (json) => json.model.merges.pop());
  await expect(run(['The', 'A'], { model: retokenized })).rejects.toThrow('begun with another model');
  const graph = readFileSync(join(model, 'onnx', 'model.onnx'));
  graph[graph.length >> 1] ^= 1;
  writeFileSync(join(model, 'onnx', 'model.onnx'), graph);
  await expect(run(['The', 'A'])).rejects.toThrow('begun with another model');
});

test.each(['huggingface', 'xenova'])(
  'on %s each prompt stops at any of its end tokens, and a token beyond the table spoils no other',
  async (host) => {
    const model = copyOfDemo();
    const { host: module, tokenizer, loadPlain } = await chooseModel({ dtype: 'fp32' });
    const plain = await loadPlain();
    const ids = await generateIds(module, plain, tokenize(tokenizer, 'Once upon a time'), { max_new_tokens: 1 });
    await plain.dispose();
    editJson(join(model, 'generation_config.json'), (json) => (json.eos_token_id = [json.eos_token_id, ids.at(-1)]));
    const beyond = { id: plain.config.vocab_size, content: '<new>', normalized: false, special: false };
    editJson(join(model, 'tokenizer.json'), (json) => json.added_tokens.push({ ...json.added_tokens[0], ...beyond }));

    const { run, lines } = inTheClear({ model, host, maxNewTokens: 3 });
    await run(['Once upon a time', 'The king', 'A <new> word']);
    expect(lines()).toEqual([
      (await plainLines(['Once upon a time'], 1))[0],
      { ...(await plainLines(['The king'], 3))[0], id: 2 },
      { id: 3, error: expect.stringContaining('embedding') },
    ]);
  },
);

test.each([
  { out: undefined },
  { out: '-' },
  { batchSize: 0 },
  { maxNewTokens: 1.5 },
  { format: 'xml' },
  { isolate: true },
])('the options %o are refused', async (bad: any) => {
  const options = { out: join(scratch(), 'out.jsonl'), ...bad };
  await expect(runBatch(['Hi'], options)).rejects.toMatchObject({ code: 'BAD_ARGUMENT' });
});
