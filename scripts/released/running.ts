// The two builds meet on a queue, and the release's examples run against this build.
import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Process, RedisServer } from '../queue/processes.js';
import { assertSoftmax, current, outputOf, RANGE, scoreRows, TOY, type Build } from './builds.js';

async function withRedis(body: (url: string) => Promise<void>): Promise<void> {
  const redis = await RedisServer.start();
  await body(redis.url).finally(() => redis.close());
}

/** The job is in Redis before the worker starts. */
export function queuedJob(client: Build, worker: Build): Promise<void> {
  const scores = scoreRows(128, 128);
  writeFileSync('scores.json', JSON.stringify(scores));
  return withRedis(async (url) => {
    const flags = `--params ${TOY} --keys client --range ${RANGE.join()} --causal --redis ${url} --timeout 300`;
    const waiting = await client.start(`softmax scores.json ${flags}`).says(/Waiting for a worker/);
    assert.equal(JSON.parse(await worker.run(`status --redis ${url} --json`)).jobs.waiting, 1);
    const serving = await worker.worker(url);
    assertSoftmax(JSON.parse(await outputOf(waiting).finally(() => serving.stop())), scores, true);
  });
}

/** The release's workers know only the `staged` bootstrap, which the jobs of `encrypt` keep to. */
export async function encryptedJobOnOldWorker(released: Build): Promise<void> {
  const scores = scoreRows(128, 128);
  writeFileSync('scores.json', JSON.stringify(scores));
  await current.run(`keygen --params ${TOY} --keys client`);
  await current.run(`encrypt scores.json --params ${TOY} --keys client --range ${RANGE.join()} --out scores.enc`);
  await withRedis(async (url) => {
    const serving = await released.worker(url);
    await current.run(`eval scores.enc --keys client --redis ${url} --out result.enc`).finally(() => serving.stop());
  });
  assertSoftmax(JSON.parse(await current.run('decrypt result.enc --keys client')), scores);
}

/** Each example checks its own result. They are copied into a project whose `ciphermax` is this build. */
export function examples(released: Build): Promise<void> {
  for (const folder of ['examples', 'models/demo']) cpSync(join(released.root, folder), folder, { recursive: true });
  writeFileSync('package.json', '{ "type": "module" }');
  mkdirSync('node_modules');
  symlinkSync(current.root, 'node_modules/ciphermax');
  for (const name of ['@huggingface', 'node-seal']) {
    symlinkSync(join(current.root, 'node_modules', name), join('node_modules', name));
  }
  const names = readdirSync('examples');
  assert.equal(names.length, 5);
  return withRedis(async (url) => {
    const worker = await current.worker(url);
    for (const name of names) {
      await outputOf(new Process(process.execPath, [join('examples', name), TOY], { REDIS_URL: url }));
    }
    await worker.stop();
  });
}
