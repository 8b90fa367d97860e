// The release stores something in the current folder, and this build uses it.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { assertSoftmax, Build, current, RANGE, scoreRows, TOY, withRedis } from './builds.js';

const QUIET = { params: TOY, keys: 'client', onProgress: (): void => {} };

/** The public folder that the release left either serves, or the error names the upgrade step. */
export async function scoreFiles(released: Build, causal: boolean): Promise<void> {
  const scores = scoreRows(128, 128);
  writeFileSync('scores.json', JSON.stringify(scores));
  const flags = `--params ${TOY} --range ${RANGE.join()}${causal ? ' --causal' : ''}`;
  await released.run(`keygen --params ${TOY} --keys client`);
  await released.run(`encrypt scores.json ${flags} --keys client --out scores.enc`);
  assert.equal(readFileSync('scores.enc', 'latin1').includes('"pairs"'), causal, 'Just the causal job is folded.');
  await released.run('keygen --job scores.enc --keys client --public public');
  await released.run('eval scores.enc --keys public --out old-result.enc');

  const line = 'eval scores.enc --keys public --out new-result.enc';
  const attempt = current.start(line);
  if ((await attempt.ended) !== 0) {
    assert.match(attempt.stderr, /ciphermax keygen --job/);
    await current.run('keygen --job scores.enc --keys client --public public');
    await current.run(line);
  }
  // Someone encrypts anew with the old public key.
  await current.run(`encrypt scores.json ${flags} --keys public --out new-scores.enc`);
  await current.run('eval new-scores.enc --keys client --out all-new.enc');
  for (const file of ['old-result.enc', 'new-result.enc', 'all-new.enc']) {
    assertSoftmax(JSON.parse(await current.run(`decrypt ${file} --keys client`)), scores, causal);
  }
}

/** In a home folder of its own, as a user who never named a folder has them. */
export async function defaultKeys({ root }: Build): Promise<void> {
  const env = { HOME: resolve('home'), CIPHERMAX_CACHE: '', XDG_CACHE_HOME: '', XDG_DATA_HOME: '' };
  const scores = scoreRows(3, 5);
  writeFileSync('scores.json', JSON.stringify(scores));
  const released = new Build(root, env);
  await released.run(`keygen --params ${TOY}`);
  await released.run(`encrypt scores.json --params ${TOY} --range ${RANGE.join()} --out scores.enc`);
  const upgraded = new Build(current.root, env);
  await upgraded.run('eval scores.enc --out result.enc');
  assertSoftmax(JSON.parse(await upgraded.run('decrypt result.enc')), scores);
}

export async function listOfScores(released: Build): Promise<void> {
  const scores = scoreRows(3, 5);
  const shape = { rows: 3, dim: 5, range: RANGE, params: TOY };

  const old = await released.he();
  const oldPlan = old.planSoftmax(shape);
  const oldClient = await old.openClient(QUIET);
  await oldClient.makeKeys(oldPlan);
  const bytes = oldClient.save(oldPlan.packScores(scores).map((slots) => oldClient.encrypt(slots, oldPlan.input)));
  await oldClient.close();

  // A list holds no plan, so this build's plan for the shape must take the slots, the level and the scale of the old one.
  const { planSoftmax, openClient, openEvaluator } = await current.he();
  const plan = planSoftmax(shape);
  const client = await openClient(QUIET);
  const evaluator = await openEvaluator(QUIET);
  try {
    await client.makeKeys(plan);
    const result = await evaluator.softmax(plan, evaluator.load(bytes));
    assertSoftmax(plan.unpack(result.map(client.decrypt)), scores);
  } finally {
    await Promise.all([client.close(), evaluator.close()]);
  }
}

/** It is deep enough to bootstrap. */
export async function savedProgram(released: Build): Promise<void> {
  const inputs = { x: [-0.9, -0.2, 0.4, 1] };
  const depth = 8;
  const step = (x: number): number => Math.tanh(1.5 * x);
  const expected = inputs.x.map((x) => Array.from({ length: depth }).reduce(step, x));

  const old = await released.he();
  const oldProgram = await old.compile(
    (t, { x }) => Array.from({ length: depth }).reduce((y: typeof x) => t.apply(y, step), x),
    { samples: [inputs], ranges: { x: [-1, 1] }, params: TOY },
  );
  assert.ok(oldProgram.predicted.bootstraps > 0, 'The program does not bootstrap.');
  const oldClient = await old.openClient(QUIET);
  const oldEvaluator = await old.openEvaluator(QUIET);
  await oldClient.makeKeys(oldProgram);
  const encrypted = oldClient.encryptInputs(oldProgram, inputs);
  const storedInputs = oldClient.save(encrypted);
  const storedOutputs = oldClient.save(await oldEvaluator.run(oldProgram, encrypted));
  await Promise.all([oldClient.close(), oldEvaluator.close()]);

  const { loadProgram, openClient, openEvaluator } = await current.he();
  const program = loadProgram<typeof inputs, number[]>(oldProgram.save());
  const client = await openClient(QUIET);
  const evaluator = await openEvaluator(QUIET);
  try {
    await client.makeKeys(program);
    for (const outputs of [client.load(storedOutputs), await evaluator.run(program, client.load(storedInputs))]) {
      const actual = client.decryptOutput(program, outputs);
      expected.forEach((value, i) => assert.ok(Math.abs(actual[i] - value) < 2 ** -9, `${actual[i]} for ${value}`));
    }
  } finally {
    await Promise.all([client.close(), evaluator.close()]);
  }
}

/** The model is named by its path, as a user's would be. */
const modelOf = (released: Build): string[] => ['--model', join(released.root, 'models/demo')];

export async function profile(released: Build): Promise<void> {
  await released.run('calibrate --out profile.json', ...modelOf(released));
  const line = `generate --params ${TOY} --keys client --profile profile.json --max-new-tokens 2 --json`;
  const textOf = async (build: Build): Promise<string> =>
    JSON.parse(await build.run(line, ...modelOf(released), 'Once upon a time')).text;
  const expected = await textOf(released);
  assert.match(expected, /^Once upon a time./);
  assert.equal(await textOf(current), expected);
}

export async function compiledModel(released: Build): Promise<void> {
  await released.run('compile --out model', ...modelOf(released));
  const line = `generate --encrypt model --params ${TOY} --keys client --max-new-tokens 1 --json`;
  const textOf = async (build: Build, flags: string): Promise<string> =>
    JSON.parse(await build.run(`${line} ${flags}`, 'Once upon')).text;
  const expected = await textOf(released, '--model model/server --simulate');
  assert.match(expected, /^Once upon./);
  assert.equal(await textOf(current, '--model model/server --simulate'), expected);
  await withRedis(async (url) => {
    const worker = await current.worker(url, '--model', 'model/server');
    assert.equal(await textOf(current, `--model model/client --redis ${url}`), expected);
    await worker.stop();
  });
}

export async function stoppedBatch(released: Build, flags: string): Promise<void> {
  const prompts = ['Once upon a time', 'The king said', 'In the forest', 'The old woman'];
  writeFileSync('prompts.txt', prompts.join('\n'));
  const line = (out: string): string =>
    `batch prompts.txt --params ${TOY} --keys client --max-new-tokens 1 --batch-size 1 --out ${out}${flags}`;
  const linesOf = (file: string): string[] =>
    existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1) : [];

  await released.run(line('whole.jsonl'), ...modelOf(released));
  const stopped = released.start(line('stopped.jsonl'), ...modelOf(released));
  while (stopped.running && linesOf('stopped.jsonl').length === 0) await sleep(5);
  await stopped.stop('SIGINT');
  const { length } = linesOf('stopped.jsonl');
  assert.ok(length > 0 && length < prompts.length, `The batch stopped after ${length} prompts.\n${stopped.stderr}`);

  await current.run(line('stopped.jsonl'), ...modelOf(released));
  assert.deepEqual(linesOf('stopped.jsonl'), linesOf('whole.jsonl'));
  assert.equal(linesOf('whole.jsonl').filter((result) => JSON.parse(result).text).length, prompts.length);
}
