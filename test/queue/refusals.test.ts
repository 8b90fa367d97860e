import type { Redis } from 'ioredis';
import { expect, test } from 'vitest';
import { writeBlob } from '../../queue/blobs.js';
import { names } from '../../queue/protocol.js';
import { startCli } from '../../scripts/queue/processes.js';
import { as, eventually, outcomes, SMALL, startRedis, toyClient, toyWorker } from './support.js';

type Damage = (admin: Redis, id: string) => Promise<unknown>;

const edit = (key: (id: string) => string, field: string, change: object): Damage => {
  return async (admin, id) => {
    const fields = JSON.parse((await admin.hget(key(id), field))!);
    return admin.hset(key(id), field, JSON.stringify({ ...fields, ...change }));
  };
};
const stored = (id: string) => `ciphermax:softmax:${id}`;
const replace = async (admin: Redis, name: string) => {
  await writeBlob(admin, 'other', Buffer.alloc(99), { lifeMs: 600_000 });
  await admin.rename('other', name);
};

const DAMAGES: [Damage, string, RegExp][] = [
  [(admin, id) => admin.hset(names.input(id), 0, 'x'), 'QUEUE_FAILED', /job is corrupt.*checksum of chunk 0/],
  [(admin, id) => admin.hdel(names.input(id), '0'), 'QUEUE_FAILED', /job is corrupt.*"0" is missing/],
  [(admin, id) => admin.hset(names.input(id), 0, Buffer.alloc(2 ** 21)), 'QUEUE_FAILED', /"0" is too long/],
  [(admin, id) => admin.set(names.input(id), 'x'), 'QUEUE_FAILED', /job is corrupt.*not a hash/],
  [(admin, id) => admin.hset(names.input(id), 'manifest', '{'), 'QUEUE_FAILED', /manifest is malformed/],
  [edit(names.input, 'manifest', { version: 2 }), 'UNKNOWN_VERSION', /blob has format version 2/],
  [edit(names.input, 'manifest', { bytes: 2 ** 40 }), 'TOO_LARGE', /1099511627776 bytes/],
  [edit(stored, 'data', { version: 3, keys: 'new' }), 'UNKNOWN_VERSION', /job has format version 3.*same release/],
  [edit(stored, 'data', { version: 1 }), 'UNKNOWN_VERSION', /job has format version 1.*same release/],
  [edit(stored, 'data', { keys: [{ name: 'a', digest: '*' }] }), 'QUEUE_FAILED', /bad "keys.0.digest"/],
  [edit(stored, 'data', { keys: [] }), 'MISSING_KEY', /needs the evaluation key/],
  [(admin, id) => admin.hset(stored(id), 'data', '{'), 'QUEUE_FAILED', /malformed/],
  [(admin, id) => replace(admin, names.input(id)), 'BAD_FILE', /job cannot be read/],
];

test('each kind of bad job is refused once, with its cause, and the worker serves on', async () => {
  const { url, admin } = await startRedis();
  const client = await toyClient(url, { mergeWait: 0 });
  const errors: Promise<unknown>[] = [];
  for (const [damage] of DAMAGES) {
    errors.push(client.service.run(SMALL).catch((error) => error));
    await eventually(async () => expect(await admin.llen(stored('wait'))).toBe(errors.length));
    await damage(admin, (await admin.lindex(stored('wait'), 0))!);
  }
  const worker = await toyWorker(url);
  expect(await Promise.all(errors)).toMatchObject(
    DAMAGES.map(([, code, cause]) => ({ code, message: expect.stringMatching(cause) })),
  );
  await client.expectRight();
  await eventually(() => expect(outcomes(worker)).toEqual([...DAMAGES.map(() => 'refused'), 'done']));
  expect(await admin.keys('ciphermax:blob:[^k]*')).toEqual([]);

  const status = startCli(['status', '--redis', as('client', url)]);
  expect(await status.ended).toBe(0);
  expect(status.stdout).toContain(`0 waiting, 0 active, ${DAMAGES.length} failed`);
  expect(status.stdout).toMatch(/Latest failures:\n.*BAD_FILE: This job cannot be read/);
});

test.each<[string, (admin: Redis, name: string) => Promise<unknown>, RegExp]>([
  ['a cut chunk', (admin, name) => admin.hset(name, 0, 'x'), /key is corrupt.*chunk 0, or its length/],
  [
    'a flipped chunk',
    async (admin, name) => admin.hset(name, 0, (await admin.hgetBuffer(name, '0'))!.fill(255, 0, 1)),
    /key is corrupt.*not the one that its name says/,
  ],
  ['other content', replace, /key is corrupt.*not the one that its name says/],
])('a key with %s fails one job, and is sent afresh with the next', async (_, damage, cause) => {
  const { url, admin } = await startRedis();
  const client = await toyClient(url);
  const refused = expect(client.service.run(SMALL)).rejects.toThrow(cause);
  await client.waitsFor(/Waiting for a worker/);
  await damage(admin, (await admin.keys(names.key('*')))[0]);
  const worker = await toyWorker(url);
  await refused;
  await client.expectRight();
  await eventually(() => expect(outcomes(worker)).toEqual(['refused', 'done']));
});
