import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { probeRedis } from '../../queue/connection.js';
import { freePort, Process, RedisServer, startCli, startWorker } from '../../scripts/queue/processes.js';
import { stopAllProcesses } from '../../scripts/queue/processes.js';
import { eventually, expectNothingLeft, fakeJob, rawClient, reverse, scratch, serveWith } from './support.js';
import { as, MANUAL_ACL, SMALL, startRedis, TOY, toyClient, toyWorker } from './support.js';

function softmaxCommand(url: string, ...flags: string[]) {
  const file = join(scratch(), 'scores.json');
  writeFileSync(file, '[[2, 2]]');
  return ['softmax', file, '--range=0,4', '--redis', url, ...TOY, ...flags];
}

async function expectHalves(run: Process) {
  expect(await run.ended, run.stderr).toBe(0);
  expect(JSON.parse(run.stdout)).toEqual([[expect.closeTo(0.5, 4), expect.closeTo(0.5, 4)]]);
}

async function expectEveryCommandToFail(url: string, cause: RegExp) {
  const batch = ['batch', 'test/fixtures/batch-prompts.jsonl', '--out', join(scratch(), 'out'), '--redis', url];
  for (const args of [softmaxCommand(url), batch, ['worker', '--redis', url], ['status', '--redis', url]]) {
    const run = startCli(args);
    expect(await run.ended).toBe(1);
    expect(run.stderr).toMatch(cause);
    expect(run.stdout + run.stderr).not.toMatch(/hunter2|\n\s+at /);
  }
}

test('every command exits with 1 and the cause when nothing listens', async () => {
  await expectEveryCommandToFail(`redis://:hunter2@127.0.0.1:${await freePort()}`, /Cannot use Redis.*ECONNREFUSED/);
});

test('every command exits with 1 and the cause on a wrong password', async () => {
  const server = await RedisServer.start(() => ['--requirepass', 'right']);
  onTestFinished(() => server.close());
  const { url } = server;
  const wrong = url.replace('//', '//:hunter2@');
  await expectEveryCommandToFail(wrong, /refused the user name or password/);
  expect(inspect(await probeRedis(wrong).catch((error) => error), { depth: 9 })).not.toContain('hunter2');
  await expect(probeRedis(url)).rejects.toThrow(/wants a password/);
  expect(await startCli(['status', '--redis', url], { CIPHERMAX_REDIS_PASSWORD: 'right' }).ended).toBe(0);
});

test('a server that never answers is given up', async () => {
  const mute = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
  onTestFinished(() => void mute.close());
  await once(mute, 'listening');
  await expect(probeRedis(`redis://127.0.0.1:${(mute.address() as any).port}`)).rejects.toThrow(/not answer in 5 s/);
});

test('a Redis that could lose jobs, and a database that is not there, are refused', async () => {
  const { url, admin } = await startRedis('--maxmemory', '64mb');
  expect(await probeRedis(`${url}/3`)).toMatchObject({ address: `${url}/3`, maxBytes: 2 ** 26 });
  await expect(probeRedis(`${url}/99`)).rejects.toThrow(/DB index is out of range/);
  await admin.config('SET', 'maxmemory-policy', 'allkeys-lru');
  await expect(probeRedis(url)).rejects.toThrow(/allkeys-lru. Set it to noeviction/);
});

test.each(['localhost', 'http://localhost', 'redis://localhost?password=hunter2', 'redis://:hunter2%@localhost'])(
  '%s is refused as a URL, and not shown',
  async (url) => {
    const error = await probeRedis(url).catch((error) => error);
    expect(error).toMatchObject({ code: 'BAD_ARGUMENT', message: expect.not.stringContaining('hunter2') });
  },
);

test('a whole job runs over TLS, as the ACL users of the manual', async () => {
  const [key, certificate, acl] = ['key.pem', 'certificate.pem', 'users.acl'].map((name) => join(scratch(), name));
  const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', certificate];
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', ...subject], { stdio: 'ignore' });
  writeFileSync(acl, MANUAL_ACL);
  const files = ['--tls-cert-file', certificate, '--tls-key-file', key, '--tls-auth-clients', 'no', '--aclfile', acl];
  const server = await RedisServer.start((port) => ['--port', '0', '--tls-port', String(port), ...files]);
  onTestFinished(() => stopAllProcesses().then(() => server.close()));
  const [asClient, asWorker] = ['client', 'worker'].map((user) => as(user, `rediss://127.0.0.1:${server.port}`));
  const trust = { NODE_EXTRA_CA_CERTS: certificate };

  await expect(probeRedis(asClient)).rejects.toThrow(/self-signed certificate.*NODE_EXTRA_CA_CERTS/);
  const client = await startCli(softmaxCommand(asClient), trust).says(/Waiting for a worker/);
  const worker = await startWorker(asWorker, TOY, trust);
  await expectHalves(client);
  const status = startCli(['status', '--redis', asClient], trust);
  expect([await status.ended, await worker.stop('SIGTERM')]).toEqual([0, 0]);
  expect([client, worker, status].map(({ stdout, stderr }) => stdout + stderr).join()).not.toContain('hunter2');
});

test('with no worker the client says so, and honours its deadline and its abort', async () => {
  const { url, admin } = await startRedis();
  const client = await toyClient(url);
  const stop = new AbortController();
  const aborted = expect(client.service.run({ ...SMALL, signal: stop.signal })).rejects.toThrow('Enough.');
  await client.waitsFor(/Waiting for a worker: none serves/);
  stop.abort(new Error('Enough.'));
  await aborted;
  const signal = AbortSignal.timeout(1500);
  await expect(client.service.run({ ...SMALL, signal })).rejects.toMatchObject({ name: 'TimeoutError' });
  await expectNothingLeft(admin);

  const late = startCli(softmaxCommand(url, '--timeout', '2'));
  expect([await late.ended, late.stderr]).toEqual([1, expect.stringMatching(/error: Gave up after 2 s/)]);
  const interrupted = await startCli(softmaxCommand(url)).says(/Waiting for a worker/);
  expect(await interrupted.stop('SIGTERM')).toBe(143);
  await expectNothingLeft(admin);
});

test('a client gives up on a Redis that stays away, and works again once it is back', async () => {
  const { server, url } = await startRedis();
  const client = await rawClient(url, { patienceMs: 500 });
  await server.kill();
  await expect(client.evaluate(fakeJob())).rejects.toMatchObject({ code: 'QUEUE_FAILED', message: /Cannot use Redis/ });
  await server.resume();
  await serveWith(url, reverse);
  await eventually(async () => expect(String(await client.evaluate(fakeJob()))).toBe('boj'));
});

test('a Redis out of memory gives a clear error wherever it strikes, and is left clean', async () => {
  const { url, admin } = await startRedis('--maxmemory', '32mb');
  const client = await rawClient(url);
  const full = { code: 'QUEUE_FAILED', message: expect.stringMatching(/is out of memory. Raise its maxmemory/) };
  await expect(client.evaluate({ ...fakeJob(), job: Buffer.alloc(2 ** 26) })).rejects.toMatchObject(full);

  const waiting = expect(client.evaluate(fakeJob())).rejects.toMatchObject(full);
  await eventually(async () => expect(await admin.llen('ciphermax:softmax:wait')).toBe(1));
  await admin.config('SET', 'maxmemory', '1');
  await waiting;
  await admin.config('SET', 'maxmemory', '32mb');

  await serveWith(url, async (job) => (String(job.job) === 'swell' ? Buffer.alloc(2 ** 26) : reverse(job)));
  await expect(client.evaluate(fakeJob('swell'))).rejects.toMatchObject(full);
  expect(String(await client.evaluate(fakeJob()))).toBe('boj');
  expect(await admin.keys('ciphermax:blob:[^k]*')).toEqual([]);
});

test('a program that never closes its client still ends', async () => {
  const { url } = await startRedis();
  await toyWorker(url);
  const program = `
    const { openSoftmaxService } = await import('./dist/service.js');
    const service = await openSoftmaxService({ redis: '${url}', params: 'insecure-n12' });
    const { probabilities } = await service.run({ scores: new Float64Array(2), rows: 1, dim: 2, range: [-2, 2] });
    console.log(JSON.stringify([[...probabilities]]));`;
  await expectHalves(new Process(process.execPath, ['--input-type=module', '-e', program]));
});
