import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { pino } from 'pino';
import { expect, onTestFinished, vi } from 'vitest';
import type { SoftmaxOptions } from '../../attention/service/service.js';
import type { Assignment } from '../../jobs/worker.js';
import { Connection } from '../../queue/connection.js';
import { serveQueue } from '../../queue/consumer.js';
import { connectQueue } from '../../queue/producer.js';
import { type Process, RedisServer, startWorker, stopAllProcesses } from '../../scripts/queue/processes.js';
import { bitsOf, sampleRequest } from '../../scripts/queue/sample.js';
import { openSoftmaxService } from '../../service.js';
import type { Progress } from '../../support/progress.js';

export const TOY = ['--params', 'insecure-n12', '--threads', '1'];
export const SMALL = sampleRequest(1, 4, 8);
/** Long enough that a worker is still at it when the first progress arrives. */
export const LONG = sampleRequest(2, 2048, 64);

export const scratch = () => mkdtempSync(join(process.env.CIPHERMAX_CACHE!, 'scratch-'));
export const eventually = <T>(check: () => T | Promise<T>) => vi.waitFor(check, { timeout: 120_000, interval: 25 });

/** The users that the manual gives, with a password that a URL must escape. */
export const MANUAL_ACL = /```acl\n(.*?)```/s
  .exec(readFileSync('docs/workers.md', 'utf8'))![1]
  .replace(/>\S+/g, '>hunter2@/');
export const as = (user: string, url: string) => url.replace('//', `//${user}:hunter2%40%2F@`);

/**
 * A Redis for one test, with a connection of the test's own. Every process ends with the test. Clients and workers log
 * in as the manual's users, and the test fails if one of them is denied anything.
 */
export async function startRedis(...settings: string[]) {
  const acl = join(scratch(), 'users.acl');
  writeFileSync(acl, MANUAL_ACL.replace('user default off', ''));
  const server = await RedisServer.start(() => ['--aclfile', acl, ...settings]);
  const admin = new Redis(server.url, { lazyConnect: true, maxRetriesPerRequest: null }).on('error', () => {});
  onTestFinished(async () => {
    const denied = server.running ? await admin.acl('LOG') : [];
    admin.disconnect();
    await stopAllProcesses();
    await server.close();
    expect(denied).toEqual([]);
  });
  return { server, url: server.url, admin };
}

export const toyWorker = (url: string, ...flags: string[]) =>
  startWorker(as('worker', url), [...TOY, '--device', 'cpu', ...flags]);
export const outcomes = (worker: Process) => worker.logs('job ended').map(({ outcome }) => outcome);

/** Kills a process, and fails if it had a child to leave behind. */
export async function killAlone(victim: Process) {
  victim.child.kill('SIGSTOP');
  const parents = execFileSync('ps', ['-A', '-o', 'ppid='], { encoding: 'utf8' }).trim().split(/\s+/).map(Number);
  expect(parents).toContain(process.pid);
  expect(parents).not.toContain(victim.child.pid);
  await victim.stop();
}

export async function toyClient(url: string, options: SoftmaxOptions = {}) {
  const heard: Progress[] = [];
  let onWork: (() => void) | undefined;
  const onProgress = (progress: Progress) => {
    heard.push(progress);
    if (progress.status === 'softmax') onWork?.();
  };
  const service = await openSoftmaxService({
    redis: as('client', url),
    params: 'insecure-n12',
    threads: 1,
    onProgress,
    ...options,
  });
  onTestFinished(() => service.close());
  return {
    service,
    heard,
    /** Resolves at the next word of progress from a worker. */
    working: () => new Promise<void>((resolve) => (onWork = resolve)),
    waitsFor: (pattern: RegExp) =>
      eventually(() => expect(heard).toContainEqual({ status: 'waiting', message: expect.stringMatching(pattern) })),
    expectRight: async (request = SMALL) => expect(bitsOf(request, await service.run(request))).toBeGreaterThan(16),
  };
}

/** Only keys may stay, and they must expire. */
export async function expectNothingLeft(admin: Redis) {
  await eventually(async () => {
    expect(await admin.keys('ciphermax:blob:[^k]*')).toEqual([]);
    expect(await admin.keys('ciphermax:softmax:*-*-*')).toEqual([]);
  });
  for (const key of await admin.keys('ciphermax:blob:*')) expect(await admin.pttl(key)).toBeGreaterThan(0);
}

/** Stands before Redis, and keeps every byte that is sent to it. */
export async function wiretap(port: number) {
  const streams: Buffer[][] = [];
  const tap = createServer((socket) => {
    const [upstream, chunks] = [connect(port, '127.0.0.1'), [] as Buffer[]];
    streams.push(chunks);
    socket.on('data', (chunk) => chunks.push(chunk));
    socket.on('error', () => upstream.destroy()).pipe(upstream);
    upstream.on('error', () => socket.destroy()).pipe(socket);
  });
  await once(tap.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void tap.close());
  return { url: `redis://127.0.0.1:${(tap.address() as any).port}`, sent: () => Buffer.concat(streams.flat()) };
}

/** Bytes that end in their own digest, as a stored key does. */
export function fakeKey(name: string, size = 100) {
  const body = Buffer.alloc(size, name);
  const digest = createHash('sha256').update(body).digest();
  return { name, digest: digest.toString('hex'), bytes: Buffer.concat([body, digest]) };
}

/** An assignment for `reverse`, which counts the keys that were read. */
export function fakeJob(text = 'job', keys = [fakeKey('a')]) {
  const readKey = vi.fn(async ({ name }) => keys.find((key) => key.name === name)!.bytes);
  return { job: Buffer.from(text), keys, readKey };
}

/** Stands in for the evaluator where only the transport is tested. */
export async function reverse({ job, keys, readKey }: Assignment) {
  for (const key of keys) await readKey(key);
  return Buffer.from(job).reverse();
}

export async function rawClient(url: string, options = {}) {
  const client = await connectQueue(as('client', url), options);
  onTestFinished(() => client.close());
  return client;
}

/** The worker's loop in this process, around any evaluator. */
export async function serveWith(url: string, evaluate: (job: Assignment) => Promise<Uint8Array>, settings = {}) {
  const connection = await Connection.open(as('worker', url));
  const stopping = new AbortController();
  const lines: any[] = [];
  const log = pino({}, { write: (line) => void lines.push(JSON.parse(line)) });
  const evaluator = { evaluate: vi.fn(evaluate), close: async () => {}, description: 'stand-in' };
  const options = { evaluator, log, lockMs: 20_000, graceMs: 0, signal: stopping.signal, ...settings };
  const served = serveQueue(connection, options).finally(() => connection.close());
  const stop = () => (stopping.abort(), served);
  served.catch(() => {});
  onTestFinished(() => stop().catch(() => {}));
  const ended = () => lines.filter(({ outcome }) => outcome);
  return { ...evaluator, stop, served, ended, outcomes: () => ended().map(({ outcome }) => outcome) };
}
