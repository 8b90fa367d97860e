import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startCli } from '../../scripts/queue/processes.js';
import { sampleRequest } from '../../scripts/queue/sample.js';
import { as, eventually, expectNothingLeft, outcomes, scratch, SMALL, startRedis, TOY } from './support.js';
import { toyClient, toyWorker, wiretap } from './support.js';

test('two workers serve two clients with different keys at the same time', async () => {
  const { url, admin } = await startRedis();
  const workers = await Promise.all([toyWorker(url), toyWorker(url, '--key-cache', '1')]);
  const clients = await Promise.all([0, 1].map(() => toyClient(url, { keys: scratch(), mergeWait: 0 })));
  await clients[0].expectRight();
  const oneKeySet = (await admin.keys('ciphermax:blob:key:*')).length;
  await Promise.all([0, 1, 2, 3, 4, 5, 6, 7].map((seed) => clients[seed % 2].expectRight(sampleRequest(seed, 4, 8))));
  expect(await admin.keys('ciphermax:blob:key:*')).toHaveLength(2 * oneKeySet);
  await expectNothingLeft(admin);
  await eventually(() => expect(workers.flatMap(outcomes)).toEqual(Array(9).fill('done')));
  for (const { heard } of clients) expect(heard).toContainEqual(expect.objectContaining({ status: 'softmax' }));
});

test('concurrent calls are one job, keys are fetched once, and status and metrics show it', async () => {
  const { url } = await startRedis();
  const [client, worker] = await Promise.all([toyClient(url), toyWorker(url, '--metrics-port', '0')]);
  const requests = [SMALL, sampleRequest(3, 2, 5, 12), sampleRequest(4, 7, 8)];
  for (let round = 0; round < 2; round++) await Promise.all(requests.map(client.expectRight));
  await eventually(() => expect(outcomes(worker)).toEqual(['done', 'done']));
  expect(worker.logs('job ended').map(({ keyBytes }) => keyBytes !== 0)).toEqual([true, false]);

  const address = worker.logs('serving metrics')[0].url as string;
  expect(address).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/metrics$/);
  const metrics = (await (await fetch(address)).text()).split('\n');
  const counts = ['jobs_total{outcome="done"} 2', 'job_seconds_count 2', 'busy 0', 'redis_up 1'];
  expect(metrics).toEqual(expect.arrayContaining(counts.map((line) => `ciphermax_${line}`)));
  const rival = startCli(['worker', '--redis', url, '--metrics-port', new URL(address).port]);
  expect([await rival.ended, rival.stderr]).toEqual([2, expect.stringMatching(/EADDRINUSE/)]);

  const status = startCli(['status', '--redis', as('client', url), '--json']);
  expect(await status.ended).toBe(0);
  expect(JSON.parse(status.stdout)).toMatchObject({
    jobs: { waiting: 0, active: 0, failed: 0 },
    workers: [{ pid: worker.child.pid, device: expect.stringMatching(/^cpu/), busy: false }],
  });
});

test('nothing sent to Redis or logged holds the secret key, a score or a prompt', async () => {
  const { server, admin } = await startRedis();
  const { url, sent } = await wiretap(server.port);
  const keys = scratch();
  const [client, worker] = await Promise.all([toyClient(url, { keys }), toyWorker(url)]);
  await client.expectRight({ ...SMALL, label: 'my-private-label' });
  const [prompts, out] = [join(keys, 'prompts.jsonl'), join(keys, 'out.jsonl')];
  writeFileSync(prompts, JSON.stringify({ id: 'my-private-id', prompt: 'The marmalade king' }));
  const batch = startCli([
    'batch',
    prompts,
    '--out',
    out,
    '--max-new-tokens=1',
    '--keys',
    keys,
    '--redis',
    url,
    ...TOY,
  ]);
  expect(await batch.ended, batch.stderr).toBe(0);
  expect(readFileSync(out, 'utf8')).toContain('marmalade');
  await expectNothingLeft(admin);

  const seen = Buffer.concat([sent(), Buffer.from(worker.stderr + batch.stderr)]);
  // The tap does see what is public.
  const evaluationKey = (await admin.hgetBuffer((await admin.keys('ciphermax:blob:key:*'))[0], '0'))!;
  expect(seen.includes(evaluationKey.subarray(1000, 1064))).toBe(true);
  const secret = readFileSync(join(keys, 'insecure-n12', 'secret.key')).subarray(1000, 1064);
  const numbers = [...SMALL.scores.slice(0, 4)];
  const forms = (list: number[]) => [
    Buffer.from(Float64Array.from(list.slice(0, 1)).buffer),
    Buffer.from(Float32Array.from(list).buffer),
    String(list[0]).slice(0, 10),
  ];
  const secrets = [secret, secret.toString('hex'), 'marmalade', 'my-private'];
  const needles = [...secrets, ...forms(numbers), ...forms(numbers.map((score) => score + 8))];
  expect(needles.filter((needle) => seen.includes(needle))).toEqual([]);
});
