// Two gateways before one queue, all as processes, under one fault after another.
import { once } from 'node:events';
import { request } from 'node:http';
import { expect, test } from 'vitest';
import { keyName } from '../../he/keys/key-id.js';
import { worstError } from '../compare.js';
import { compileRandomModel } from '../models/decoder/compiled.js';
import { as, eventually, killAlone, startRedis, toyWorker } from '../queue/support.js';
import { RawUser, toyKeyring, toyOwner } from './support.js';

test('a conversation outlives a cut upload, a killed gateway, worker and Redis, and its own client', async () => {
  const [model, { server, url, admin }, keyring] = await Promise.all([
    compileRandomModel(1),
    startRedis(),
    toyKeyring(),
  ]);
  const owner = toyOwner(model.server);
  const token = await owner.add('ann', { jobs: 1 });
  const serve = () => owner.serve('--redis', as('client', url), '--patience', '2', '--grace', '0');
  const work = () => toyWorker(url, '--model', model.server, '--lock', '2');
  const [victim, survivor] = await Promise.all([serve(), serve()]);
  const ann = await new RawUser(victim.url, token, keyring, model).open();
  expect((await ann.send('GET', '/readyz')).status).toBe(503);
  const starting = work();

  const plan = await ann.ok('POST', '/v1/calls', ann.request({ prefix: [1] }));
  await keyring.addKeys(plan.keys);
  const [key] = plan.keys;
  const file = ann.keyFile(key);
  const received = async () => (await ann.ok('GET', `/v1/key-sets/${ann.keySet}`)).keys[keyName(key)]?.received;
  const headers = { authorization: `Bearer ${token}`, 'content-length': file.length };
  const upload = request(victim.url + ann.keyPath(key), { method: 'PATCH', headers });
  upload.write(file.subarray(0, 1000));
  await eventually(async () => expect(await received()).toBe(1000));
  await once(upload.destroy(), 'error');
  ann.url = survivor.url;
  expect(await ann.ok('PATCH', ann.keyPath(key, await received()), file.subarray(1000))).toMatchObject({
    complete: true,
  });

  const text = [1];
  let last: any = [1];
  /** `fault` strikes while no worker can finish the call. */
  async function advance(fault: (call: any) => Promise<unknown>) {
    text.push(4 + text.length);
    const call = await ann.prepare(last, text.slice(-1));
    worker.child.kill('SIGSTOP');
    await ann.ok('PUT', `${call.path}/input`, call.input);
    await eventually(async () => expect(await admin.keys('ciphermax:blob:input:*')).not.toEqual([]));
    await fault(call);
    worker.child.kill('SIGCONT');
    // A client that never saw the answer sends its input again.
    await ann.ok('PUT', `${call.path}/input`, call.input);
    last = await ann.finish(call);
    expect([last.rings, worstError(last.logits, model.reference.logits(text))]).toEqual([
      false,
      expect.closeTo(0, 1.4),
    ]);
  }

  let worker = await starting;
  ann.url = victim.url;
  await advance(async () => {
    expect((await ann.send('POST', '/v1/calls', ann.request({ prefix: [1] }))).status).toBe(429);
    await killAlone(victim.process);
    ann.url = survivor.url;
  });
  await advance(async () => {
    await server.kill({ wipe: true });
    await server.resume();
  });
  await advance(async (call) => {
    await eventually(() => expect(survivor.process.logs('call ended').at(-1)).toMatchObject({ call: call.id }));
    expect(survivor.process.logs('call ended').at(-1)!.outcome).toBe('returned');
  });
  await advance(async (call) => {
    // A new worker has to fetch every key, so it is still at the job when it dies.
    void ann.ended(call).catch(() => {});
    await worker.stop();
    const dying = await work();
    await dying.says(/job started/);
    await killAlone(dying);
    expect(dying.logs('job ended')).toEqual([]);
    worker = await work();
  });
  await advance(async () => {
    const next = serve();
    expect(await survivor.process.stop('SIGTERM')).toBe(0);
    ann.url = (await next).url;
  });

  expect(last.keys).toEqual([]);
  const { today } = await ann.ok('GET', '/v1/usage');
  expect(today).toMatchObject({ calls: 5, tokens: 5 });
  expect(today.workerSeconds).toBeGreaterThan(0);
  // All that a killed gateway has left expires.
  await eventually(async () => expect(await admin.keys('ciphermax:blob:passing:*')).toEqual([]));
  expect(await admin.keys('ciphermax:blob:key:*')).toEqual([]);
  for (const name of await admin.keys('ciphermax:blob:*')) expect(await admin.pttl(name)).not.toBe(-1);
});
