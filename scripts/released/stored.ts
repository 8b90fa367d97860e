// The release stores something in the current folder, and this build uses it.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { assertSoftmax, current, RANGE, scoreRows, TOY, type Build } from './builds.js';

/** `eval` gets the public folder as the release left it, so this build may not need any other key for an old job. */
export async function scoreFiles(released: Build, causal: boolean): Promise<void> {
  const scores = scoreRows(128, 128);
  writeFileSync('scores.json', JSON.stringify(scores));
  const flags = `--params ${TOY} --range ${RANGE.join()}${causal ? ' --causal' : ''}`;
  await released.run(`keygen --params ${TOY} --keys client`);
  await released.run(`encrypt scores.json ${flags} --keys client --out scores.enc`);
  assert.equal(readFileSync('scores.enc', 'latin1').includes('"pairs"'), causal, 'Just the causal job is folded.');
  await released.run('keygen --job scores.enc --keys client --public public');
  await released.run('eval scores.enc --keys public --out old-result.enc');

  await current.run('eval scores.enc --keys public --out new-result.enc');
  // Someone who has only the old public folder encrypts the same shape anew.
  await current.run(`encrypt scores.json ${flags} --keys public --out new-scores.enc`);
  await current.run('eval new-scores.enc --keys public --out all-new.enc');
  for (const file of ['old-result.enc', 'new-result.enc', 'all-new.enc']) {
    assertSoftmax(JSON.parse(await current.run(`decrypt ${file} --keys client`)), scores, causal);
  }
}

export async function ciphertextList(released: Build): Promise<void> {
  const scores = scoreRows(3, 5);
  const shape = { rows: 3, dim: 5, range: RANGE, params: TOY };
  const options = { params: TOY, keys: 'client', onProgress: (): void => {} };

  const old = await released.he();
  const [oldPlan, oldClient] = [old.planSoftmax(shape), await old.openClient(options)];
  await oldClient.makeKeys(oldPlan);
  const bytes = oldClient.save(oldPlan.packScores(scores).map((slots) => oldClient.encrypt(slots, oldPlan.input)));
  await oldClient.close();

  // A list holds no plan, so this build's plan for the shape must take the level, the scale and the keys of the old one.
  const { planSoftmax, openClient, openEvaluator } = await current.he();
  const [plan, client, evaluator] = [planSoftmax(shape), await openClient(options), await openEvaluator(options)];
  try {
    const result = await evaluator.softmax(plan, evaluator.load(bytes));
    assertSoftmax(plan.unpack(result.map(client.decrypt)), scores);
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

export async function stoppedBatch(released: Build): Promise<void> {
  const prompts = ['Once upon a time', 'The king said', 'In the forest', 'The old woman'];
  writeFileSync('prompts.txt', prompts.join('\n'));
  const line = (out: string): string =>
    `batch prompts.txt --params ${TOY} --keys client --max-new-tokens 1 --batch-size 1 --out ${out}`;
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
