import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { basename, dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { locateModel } from '../../../models/files/download.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { type RandomModel, temporaryFolder, writeRandomModel } from './random-model.js';

async function listen(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
}

/** A hub that, like the real one, sends the weights from another origin. */
async function startHub(form: RandomModel = {}) {
  const hub = {
    source: writeRandomModel(form),
    commit: 'first',
    checksums: true,
    status: 0,
    seen: [] as { origin: string; path: string; token?: string }[],
    send: ((bytes, response) => response.end(bytes)) as (bytes: Buffer, response: any, file: string) => unknown,
  };
  const storage = await listen(({ url, headers }, response) => {
    hub.seen.push({ origin: 'storage', path: url!, token: headers.authorization });
    hub.send(readFileSync(join(hub.source, url!)), response, url!);
  });
  const remoteHost = await listen(({ url, headers }, response) => {
    hub.seen.push({ origin: 'hub', path: url!, token: headers.authorization });
    const path = join(hub.source, basename(url!));
    if (hub.status || !url!.startsWith('/some/model/') || !existsSync(path))
      return response.writeHead(hub.status || 404).end();
    response.setHeader('x-repo-commit', hub.commit);
    if (!path.endsWith('.safetensors')) return response.end(readFileSync(path));
    const sha256 = createHash('sha256').update(readFileSync(path)).digest('hex');
    if (hub.checksums) response.setHeader('x-linked-etag', `"${sha256}"`);
    response.writeHead(302, { location: storage + basename(path) }).end();
  });
  const cacheDir = temporaryFolder();
  const get = (options = {}, id = 'some/model') => locateModel(id, { remoteHost, cacheDir, ...options });
  const cached = () => readdirSync(cacheDir, { recursive: true, encoding: 'utf8' }).map((path) => basename(path));
  return Object.assign(hub, { get, cached });
}

const norm = (folder: string) => openCheckpoint(folder).weights.read('model.norm.weight');
const cutOff = (bytes: Buffer, response: any) =>
  response.writeHead(200, { 'content-length': bytes.length }).write(bytes.subarray(0, 999), () => response.destroy());

test.each([1, 3])('a model in %i file(s) is fetched once, with progress, and then works offline', async (shards) => {
  const hub = await startHub({ shards });
  const finished: string[] = [];
  const folder = await hub.get({ onBytes: (file, loaded, total) => loaded === total && finished.push(file) });
  expect(norm(folder)).toEqual(norm(hub.source));
  expect(finished.sort()).toEqual(readdirSync(hub.source).sort());
  hub.seen = [];
  expect(await hub.get({ allowRemoteModels: false })).toBe(folder);
  expect(await hub.get()).toBe(folder);
  expect(hub.seen).toEqual([]);
});

test('the token goes to the hub, and not to where it redirects', async () => {
  const hub = await startHub();
  await hub.get({ token: 'made-up' });
  expect(new Set(hub.seen.map(({ origin, token }) => `${origin} ${token}`))).toEqual(
    new Set(['hub Bearer made-up', 'storage undefined']),
  );
});

test('each revision has a folder of its own', async () => {
  const hub = await startHub();
  expect(await hub.get({ revision: 'refs/pr/1' })).not.toBe(await hub.get());
  expect(hub.seen[0].path).toBe('/some/model/resolve/refs%2Fpr%2F1/config.json');
  await expect(hub.get({ revision: '..' })).rejects.toThrow(/revision/);
});

test('local folders and offline settings make no request', async () => {
  const hub = await startHub();
  expect(await hub.get({}, hub.source)).toBe(hub.source);
  expect(await hub.get({ localModelPath: dirname(hub.source) }, basename(hub.source))).toBe(hub.source);
  await expect(hub.get({ allowRemoteModels: false })).rejects.toThrow(/remote models are turned off/);
  await expect(hub.get({}, './no/such/folder')).rejects.toThrow(/a folder with a config.json/);
  expect(hub.seen).toEqual([]);
});

test.each([
  ['cut off', true, cutOff, /was cut off/],
  ['changed', true, (bytes, response) => response.end(bytes.with(-1, bytes.at(-1) ^ 1)), /arrived damaged/],
  ['cut without a length', false, (bytes, response) => response.end(bytes.subarray(0, 9999)), /arrived damaged/],
])('a file that is %s leaves nothing broken', async (_, checksums, send, message) => {
  const hub = await startHub();
  const whole = hub.send;
  await expect(Object.assign(hub, { send, checksums }).get()).rejects.toThrow(message);
  expect(hub.cached().filter((name) => /\.(safetensors|tmp|complete)$/.test(name))).toEqual([]);
  hub.send = whole;
  expect(norm(await hub.get())).toEqual(norm(hub.source));
});

test.each(['first', 'second'])('a second attempt keeps whole shards only of the same commit (%s)', async (commit) => {
  const hub = await startHub({ shards: 2 });
  const whole = hub.send;
  hub.send = (bytes, response, file) => (file.includes('2-of') ? cutOff : whole)(bytes, response, file);
  await expect(hub.get()).rejects.toThrow(/cut off/);
  await Object.assign(hub, { send: whole, seen: [], commit }).get();
  expect(hub.seen.filter(({ origin }) => origin === 'storage')).toHaveLength(commit === 'first' ? 1 : 2);
});

test('an abort stops a download that hangs', async () => {
  const hub = await startHub();
  const stop = new AbortController();
  hub.send = (bytes, response) => response.write(bytes.subarray(0, 999));
  const onBytes = (file, loaded) => file === 'model.safetensors' && loaded > 0 && stop.abort(new Error('enough'));
  await expect(hub.get({ signal: stop.signal, onBytes })).rejects.toThrow('enough');
  expect(hub.cached().filter((name) => /\.(safetensors|tmp)$/.test(name))).toEqual([]);
});

test('a model that cannot run is refused before its weights are fetched', async () => {
  const hub = await startHub({ config: { hidden_act: 'gelu' } });
  await expect(hub.get()).rejects.toThrow(/hidden_act/);
  expect(hub.seen).toHaveLength(1);
});

test("the hub's refusals name their remedy", async () => {
  const hub = await startHub();
  await expect(hub.get({}, 'other/model')).rejects.toThrow(/Check the name/);
  rmSync(join(hub.source, 'model.safetensors'));
  await expect(hub.get()).rejects.toThrow(/not an ONNX or GGUF export/);
  await expect(Object.assign(hub, { status: 401 }).get()).rejects.toThrow(/HF_TOKEN/);
  await expect(Object.assign(hub, { status: 503 }).get()).rejects.toThrow(/503/);
});
