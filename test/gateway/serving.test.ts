// A gateway with a worker of its own, as a process, and users who speak to it directly.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, renameSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { removeUser } from '../../gateway/users.js';
import { saveCiphertexts } from '../../he/formats/ciphertexts.js';
import { ownerHeader } from '../../he/formats/owner.js';
import { keyName } from '../../he/keys/key-id.js';
import { ROUTES } from '../../models/remote/protocol.js';
import { stopAllProcesses } from '../../scripts/queue/processes.js';
import { worstError } from '../compare.js';
import { compileRandomModel } from '../models/decoder/compiled.js';
import { eventually } from '../queue/support.js';
import { RawUser, toyKeyring, toyOwner } from './support.js';

afterAll(stopAllProcesses);
const model = await compileRandomModel(1);
const owner = toyOwner(model.server);
const keyring = await toyKeyring();
const tokens: string[] = [await owner.add('ann')];
const gateway = await owner.serve('--metrics-port', '0');
const ann = await new RawUser(gateway.url, tokens[0], keyring, model).open();
/** All have Ann's very keys, so that nothing but the token tells them apart. */
async function newUser(name: string, limits = {}) {
  tokens.push(await owner.add(name, limits));
  return new RawUser(gateway.url, tokens.at(-1)!, keyring, model).open();
}
const first = await ann.advance([], [1, 5]);
const START = { prefix: [1] };
const refusal = (status: number, code: string) => ({ status, json: { error: { code } } });

test("a conversation and its fork get the reference's logits, and send each key once", async () => {
  const next = await ann.advance(first, [6]);
  const fork = await ann.advance(first, [7]);
  for (const [call, text] of [
    [first, [1, 5]],
    [next, [1, 5, 6]],
    [fork, [1, 5, 7]],
  ] as const) {
    expect(worstError(call.logits, model.reference.logits(text))).toBeLessThan(0.02);
    expect(call.rings).toBe(false);
  }
  expect(first.keys.length).toBeGreaterThan(50);
  expect(fork.keys).toEqual([]);
  expect((await ann.ok('GET', ROUTES.usage)).today).toMatchObject({ calls: 3, tokens: 4 });
});

describe('no value between the layers reaches a user', () => {
  test('a call of two steps gives its logits and one alarm, with all other slots buried', () => {
    expect(first.steps).toHaveLength(2);
    expect(first.returned.map(({ level }) => level)).toEqual([0, 0]);
    expect(first.slots[0].filter((value) => Math.abs(value) < 20).length).toBeLessThan(first.logits.length + 40);
    expect(Math.max(...first.logits.map(Math.abs))).toBeLessThan(20);
  });

  test('a quiet alarm is the flood alone, and a value out of range still rings it', async () => {
    const alarm = first.slots.at(-1);
    const mean = alarm.reduce((a, b) => a + b) / alarm.length;
    expect(Math.abs(mean)).toBeLessThan(0.012);
    expect(Math.hypot(...alarm) / Math.sqrt(alarm.length)).toBeCloseTo(0.3 / Math.sqrt(12), 1.7);
    expect((await ann.advance(first, [29])).rings).toBe(true);
  });

  test('a request can name no layer, level or file, and an input must be as planned', async () => {
    const request = ann.request({ after: first.id });
    for (const extra of [{ first: 1 }, { placements: [] }, { steep: false }]) {
      expect(await ann.send('POST', ROUTES.calls, { ...request, ...extra })).toMatchObject(
        refusal(400, 'BAD_ARGUMENT'),
      );
    }
    for (const path of [`${first.path}/cache-0`, `/v1/models/${request.model}/files/model.safetensors`]) {
      expect(await ann.send('GET', path)).toMatchObject(refusal(404, 'NOT_FOUND'));
    }
    const call = await ann.prepare(first, [6]);
    const [c] = call.ciphertexts;
    const put = (list) => ann.send('PUT', `${call.path}/input`, saveCiphertexts(keyring.owner, list));
    const lower = keyring.encryptor.encrypt(new Float64Array(1), { ...c, level: c.level - 1 });
    for (const list of [[{ ...c, scale: 2 * c.scale }], [lower], [c, c]]) {
      expect(await put(list)).toMatchObject(refusal(400, 'BAD_ARGUMENT'));
    }
    expect(await put([c, c, c, c])).toMatchObject(refusal(413, 'TOO_LARGE'));
    expect(await ann.send('PUT', `${call.path}/input`, call.input.subarray(1))).toMatchObject(refusal(400, 'BAD_FILE'));
    expect(await ann.ok('GET', call.path)).toEqual({ status: 'planned' });
    expect(await ann.send('GET', `${call.path}/output`)).toMatchObject(refusal(409, 'CONFLICT'));
  });
});

test("another user's keys, conversations and usage are as if they did not exist", async () => {
  const bob = await newUser('bob');
  const unknown = '0'.repeat(32);
  const [key] = first.keys;
  const requests = (call: string, keySet: string): [string, string, unknown?][] => [
    ['GET', `/v1/calls/${call}`],
    ['GET', `/v1/calls/${call}/output`],
    ['PUT', `/v1/calls/${call}/input`, first.input],
    ['DELETE', `/v1/calls/${call}`],
    ['POST', ROUTES.calls, bob.request({ after: call })],
    ['POST', ROUTES.calls, { ...bob.request(START), keySet }],
    ['GET', `/v1/key-sets/${keySet}`],
    ['PATCH', ann.keyPath(key).replace(ann.keySet, keySet), ann.keyFile(key)],
    ['DELETE', `/v1/key-sets/${keySet}`],
  ];
  for (const [i, request] of requests(first.id, ann.keySet).entries()) {
    const answer = await bob.send(...request);
    expect(answer).toMatchObject(refusal(404, 'NOT_FOUND'));
    expect(answer.json).toEqual((await bob.send(...requests(unknown, unknown)[i])).json);
  }
  expect(await bob.ok('GET', ROUTES.keySets)).toEqual({ keySets: [expect.objectContaining({ keys: {} })] });
  expect(await bob.ok('GET', ROUTES.usage)).toMatchObject({ today: { jobs: 0 }, keyBytes: 0, conversations: 0 });
  expect((await ann.ok('GET', first.path)).status).toBe('done');

  // The same bytes are stored as another key, so no worker's cache can take one for the other.
  await bob.ok('PATCH', bob.keyPath(key), bob.keyFile(key));
  const copies = filesIn(owner.data).filter((path) => basename(path) === `${keyName(key)}.key`);
  expect(new Set(copies.map((path) => readFileSync(path).subarray(-32).toString('hex'))).size).toBe(2);
});

test('a damaged key, a secret key and other parameters are refused', async () => {
  const cy = await newUser('cy');
  const [key, other] = first.keys;
  const damaged = cy.keyFile(key).fill(7, 500, 510);
  expect(await cy.send('PATCH', cy.keyPath(key), damaged)).toMatchObject(refusal(400, 'BAD_FILE'));
  const secret = readFileSync(keyring.folder.secretPath);
  const asSecret = cy.keyPath(other).replace(/\d+$/, String(secret.length));
  expect((await cy.send('PATCH', asSecret, secret)).status).toBe(400);
  expect(await cy.send('PATCH', cy.keyPath(key, 10), damaged.subarray(10))).toMatchObject(refusal(409, 'CONFLICT'));
  expect((await cy.ok('GET', `/v1/key-sets/${cy.keySet}`)).keys).toEqual({});
  const n16 = { ...ownerHeader(keyring.owner), params: 'n16' };
  expect((await cy.send('POST', ROUTES.keySets, n16)).json.error.message).toMatch(/insecure-n12, which this gateway/);
});

test('each limit answers before any job is sent', async () => {
  const started = gateway.process.logs('call started').length;
  const cases: [object, object, number, number, RegExp][] = [
    [{ keyBytes: 1000 }, START, 1, 413, /keys on this gateway would take/],
    [{ prefixTokens: 1 }, { prefix: [1, 2] }, 1, 413, /prefix has 2 tokens/],
    [{}, START, 16, 413, /context of 16/],
    [{ jobs: 0 }, START, 1, 429, /0 calls under way/],
    [{ conversations: 0 }, START, 1, 429, /keep 0 conversations/],
    [{ workerSeconds: 0 }, START, 1, 429, /today's 0 worker seconds/],
  ];
  for (const [i, [limits, from, length, status, words]] of cases.entries()) {
    const user = await newUser(`limited-${i}`, limits);
    const answer = await user.send('POST', ROUTES.calls, user.request(from, length));
    expect([answer.status, answer.json.error.message]).toEqual([status, expect.stringMatching(words)]);
    if (i === 0) expect((await user.send('PATCH', user.keyPath(first.keys[0]), first.input)).status).toBe(413);
    if (i === 5) expect(Number(answer.headers.get('retry-after'))).toBeGreaterThan(0);
  }
  expect(gateway.process.logs('call started')).toHaveLength(started);
});

test('the client half can be fetched, in ranges too, and is the one that was compiled', async () => {
  const { name, files } = ann.listing;
  expect(name).toBe(basename(dirname(model.server)));
  expect(files.map((file) => file.name).sort()).toEqual(readdirSync(model.client).sort());
  for (const file of files) {
    const expected = readFileSync(join(model.client, file.name));
    const path = `/v1/models/${name}/files/${file.name}`;
    expect((await ann.send('GET', path)).bytes.equals(expected)).toBe(true);
    expect(file).toMatchObject({ bytes: expected.length, sha256: createHash('sha256').update(expected).digest('hex') });
    const rest = await ann.send('GET', path, undefined, { range: 'bytes=5-' });
    expect([rest.status, rest.bytes.equals(expected.subarray(5))]).toEqual([206, true]);
  }
});

test('only health and the description need no token, and metrics have an address of their own', async () => {
  const statusOf = async (path: string, method = 'GET') => (await fetch(gateway.url + path, { method })).status;
  const { paths } = (await (await fetch(`${gateway.url}/openapi.json`)).json()) as any;
  for (const route of Object.values(ROUTES)) {
    const methods = Object.keys(paths[route.replace(/:(\w+)/g, '{$1}')]);
    expect(methods.length).toBeGreaterThan(0);
    for (const method of methods) expect(await statusOf(route, method.toUpperCase())).toBe(401);
  }
  expect(Object.keys(paths['/v1/calls/{call}/input'].put.requestBody.content)).toEqual(['application/octet-stream']);
  expect(await Promise.all(['/healthz', '/readyz', '/metrics'].map((path) => statusOf(path)))).toEqual([200, 200, 401]);
  const metrics = await (await fetch(gateway.process.logs('serving metrics')[0].url as string)).text();
  expect(metrics).toMatch(/^ciphermax_gateway_calls_total\{.*outcome="done"\} [1-9]/m);
  expect(metrics).not.toContain('"ann"');
});

test('a revoked token stops at once, with its call, and no token works while the file is unreadable', async () => {
  renameSync(owner.users, `${owner.users}.away`);
  expect(await ann.send('GET', ROUTES.models)).toMatchObject(refusal(503, 'UNAVAILABLE'));
  renameSync(`${owner.users}.away`, owner.users);
  const call = await ann.start(first, Array(12).fill(6));
  await removeUser(owner.users, 'ann');
  expect(await ann.send('GET', call.path)).toMatchObject(refusal(401, 'UNAUTHORIZED'));
  await eventually(() => expect(gateway.process.logs('call ended').at(-1)).toMatchObject({ call: call.id }));
  expect(gateway.process.logs('call ended').at(-1)!.outcome).toBe('returned');
});

test("no token is in the owner's log or files, even one that was put in a URL", async () => {
  await fetch(`${gateway.url}/v1/models?token=${tokens[1]}`);
  await fetch(`${gateway.url}/${tokens[1]}`);
  expect(await gateway.process.stop('SIGTERM')).toBe(0);
  const files = filesIn(owner.folder).filter((path) => !path.endsWith('.key'));
  expect(files.length).toBeGreaterThan(20);
  for (const bytes of [gateway.process.stderr, ...files.map((path) => readFileSync(path))]) {
    for (const token of tokens) expect(bytes.includes(token.slice(4))).toBe(false);
  }
  expect(gateway.process.stderr).not.toContain('request failed');
});

function filesIn(folder: string) {
  const paths = readdirSync(folder, { recursive: true }).map((name) => join(folder, String(name)));
  return paths.filter((path) => statSync(path).isFile());
}
