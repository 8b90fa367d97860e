import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import type { Redis } from 'ioredis';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CHUNK_BYTES, readBlob, writeBlob } from '../../queue/blobs.js';
import { Connection, probeRedis } from '../../queue/connection.js';
import { readStatus } from '../../queue/status.js';
import { RedisServer, startCli } from '../../scripts/queue/processes.js';
import { as, eventually, expectNothingLeft, fakeJob, rawClient, reverse, serveWith, startRedis } from './support.js';

const REPLICA = /is a read-only replica\. Use an address that always leads to the primary/;

/** Stands for a name that moves: new sockets go to `port`, and open ones stay where they are. */
async function startProxy(port: number, rewrite = (reply: Buffer) => reply) {
  const proxy = { port, url: '' };
  const server = createServer((near) => {
    const far = connect(proxy.port, '127.0.0.1');
    near.pipe(far);
    far.on('data', (reply) => near.write(rewrite(reply)));
    near.on('error', () => {}).on('close', () => far.destroy());
    far.on('error', () => {}).on('close', () => near.end());
  }).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return Object.assign(proxy, { url: `redis://127.0.0.1:${(server.address() as AddressInfo).port}` });
}

const follow = (admin: Redis, port: number) => admin.replicaof('127.0.0.1', port);

async function startPair(...settings: string[]) {
  const flags = ['--repl-diskless-sync-delay', '0', ...settings];
  const [old, next] = [await startRedis(...flags), await startRedis(...flags)];
  await follow(next.admin, old.server.port);
  await eventually(async () => expect(await next.admin.info()).toContain('master_link_status:up'));
  const proxy = await startProxy(old.server.port);
  const demote = async () => {
    await next.admin.replicaof('NO', 'ONE');
    await follow(old.admin, next.server.port);
  };
  const repoint = () => void (proxy.port = next.server.port);
  return { old, next, url: proxy.url, demote, repoint };
}

test.each(['yes', 'no'])('idle workers and clients follow a failover (stale reads: %s)', async (stale) => {
  const { old, next, url, demote, repoint } = await startPair('--replica-serve-stale-data', stale);
  const [client] = await Promise.all([rawClient(url), serveWith(url, reverse)]);
  expect(String(await client.evaluate(fakeJob('before')))).toBe('erofeb');
  repoint();
  await demote();
  expect(String(await client.evaluate(fakeJob('after')))).toBe('retfa');
  await expectNothingLeft(next.admin);
  // The client's subscription has moved too.
  await eventually(async () => expect(await old.admin.client('LIST')).not.toMatch(/user=(client|worker)/));
});

test('a job in hand survives a failover whose address moves late', async () => {
  const { next, url, demote, repoint } = await startPair();
  const onProgress = vi.fn();
  let release!: () => void;
  const released = new Promise<void>((resolve) => (release = resolve));
  const worker = await serveWith(url, (job) => released.then(() => reverse(job)), { lockMs: 4000 });
  const client = await rawClient(url, { onProgress });
  const first = client.evaluate(fakeJob('first'));
  await eventually(() => expect(worker.evaluate).toHaveBeenCalled());
  await demote();
  release();
  const second = client.evaluate(fakeJob('second'));
  const away = { status: 'waiting', message: expect.stringMatching(/to come back/) };
  await eventually(() => expect(onProgress).toHaveBeenCalledWith(away));
  repoint();
  expect((await Promise.all([first, second])).map(String)).toEqual(['tsrif', 'dnoces']);
  await expectNothingLeft(next.admin);
});

test('an upload that meets a demoted primary arrives whole at the new one', async () => {
  const { next, url, demote, repoint } = await startPair();
  const { redis } = await Connection.open(as('client', url));
  onTestFinished(() => redis.disconnect());
  repoint();
  await demote();
  const bytes = Buffer.alloc(11 * CHUNK_BYTES, 'upload');
  await writeBlob(redis, 'ciphermax:blob:test', bytes, { lifeMs: 60_000 });
  const stored = await readBlob(next.admin, 'ciphermax:blob:test', { kind: 'job', maxBytes: Infinity });
  expect(bytes.equals(stored!)).toBe(true);
  expect(await next.admin.keys('ciphermax:blob:draft:*')).toEqual([]);
});

test.each([
  ['says that it is a replica', 'role:slave'],
  ['hides that it is a replica', 'role:other'],
])('a client gives up, and names the cause, on a server that %s', async (_, role) => {
  const { old, demote } = await startPair();
  const rewrite = (reply: Buffer) => Buffer.from(reply.toString('latin1').replace('role:slave', role), 'latin1');
  const client = await rawClient((await startProxy(old.server.port, rewrite)).url, { patienceMs: 500 });
  await demote();
  await expect(client.evaluate(fakeJob())).rejects.toThrow(REPLICA);
});

test('a replica is refused at the start, and still shows its status', async () => {
  const { next } = await startPair();
  await expect(probeRedis(next.url)).rejects.toThrow(REPLICA);
  expect(await readStatus(as('client', next.url))).toMatchObject({ jobs: { waiting: 0 } });
});

test.each([
  ['renamed', ['--rename-command', 'INFO', '']],
  ['denied', ['--user', 'default', 'on', 'nopass', '~*', '&*', '+@all', '-info']],
])('where INFO is %s, a worker says so and names the remedy', async (_, settings) => {
  const server = await RedisServer.start(() => settings);
  onTestFinished(() => server.close());
  const worker = startCli(['worker', '--redis', server.url]);
  expect(await worker.ended).toBe(1);
  expect(worker.stderr).toMatch(/has the INFO command disabled.*rename-command INFO.*\+info/);
});
