import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { basename, dirname, join } from 'node:path';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { locateModel } from '../../../models/files/locate.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { type RandomModel, temporaryFolder, writeRandomModel } from './random-model.js';

beforeEach(() => {
  for (const name of Object.keys(process.env)) if (/^(HF_|TRANSFORMERS_)/.test(name)) vi.stubEnv(name, '');
  vi.stubEnv('HF_HOME', temporaryFolder());
});
afterEach(() => vi.unstubAllEnvs());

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
    seen: [] as { origin: string; path: string; token?: string; range?: string }[],
    /** Answers in the hub's place, if it returns anything. */
    intercept: (() => {}) as (file: string, response: any, exists: boolean) => unknown,
    send: ((bytes, response) => response.end(bytes)) as (bytes: Buffer, response: any, file: string) => unknown,
  };
  const storage = await listen(({ url, headers }, response) => {
    hub.seen.push({ origin: 'storage', path: url!, token: headers.authorization, range: headers.range });
    if (!existsSync(join(hub.source, url!))) return response.writeHead(404).end();
    hub.send(readFileSync(join(hub.source, url!)), response, url!);
  });
  const remoteHost = await listen(({ url, headers }, response) => {
    hub.seen.push({ origin: 'hub', path: url!, token: headers.authorization });
    const path = join(hub.source, basename(url!));
    if (hub.intercept(basename(url!), response, existsSync(path))) return;
    if (hub.status || !url!.startsWith('/some/model/') || !existsSync(path))
      return response.writeHead(hub.status || 404, { 'retry-after': 0 }).end();
    response.setHeader('x-repo-commit', hub.commit);
    if (!path.endsWith('.safetensors')) return response.end(readFileSync(path));
    const sha256 = createHash('sha256').update(readFileSync(path)).digest('hex');
    if (hub.checksums) response.setHeader('x-linked-etag', `"${sha256}"`);
    response.writeHead(302, { location: storage + basename(path) }).end();
  });
  const cacheDir = temporaryFolder();
  const get = (options = {}, id = 'some/model') => locateModel(id, { remoteHost, cacheDir, ...options });
  const cached = () => readdirSync(cacheDir, { recursive: true, encoding: 'utf8' }).map((path) => basename(path));
  return Object.assign(hub, { get, cached, storage, remoteHost });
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
  const fetched = new Set(hub.seen.filter(({ origin }) => origin === 'storage').map(({ path }) => path));
  expect(fetched.size).toBe(commit === 'first' ? 1 : 2);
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

const PAGE = '<!DOCTYPE html>\n<html><style>p { margin: 0 }</style></html>';
const TEMPLATE = '{{ messages[0].content }}';
const templateIn = (folder: string) => readFileSync(join(folder, 'chat_template.jinja'), 'utf8');

describe('a file counts as absent', () => {
  test.each([
    ["on S3's 403", (response) => response.writeHead(403).end()],
    ['on the page that a static host has for every name', (response) => response.end(PAGE)],
    ['on a page without a head', (response) => response.writeHead(200, { 'content-type': 'text/html' }).end('Gone')],
  ])('%s', async (_, answer) => {
    const hub = await startHub({ shards: 2 });
    hub.intercept = (_file, response, exists) => !exists && answer(response);
    const folder = await hub.get();
    expect(readdirSync(folder).filter((name) => name[0] !== '.')).toEqual(readdirSync(hub.source));
  });

  test('behind a mirror that redirects every name', async () => {
    const hub = await startHub();
    hub.intercept = (file, response) => response.writeHead(307, { location: hub.storage + file }).end();
    expect(norm(await hub.get())).toEqual(norm(hub.source));
  });

  test.each([
    ['a 404 behind its redirect', (response) => response.writeHead(302, { location: '/lost' }).end(), /redirect/],
    ['a page in its place', (response) => response.end(PAGE), /page of HTML/],
    ['a gate', (response) => response.writeHead(403, { 'x-error-code': 'GatedRepo' }).end(), /refuses/],
  ])('neither now nor later for %s', async (_, answer, message) => {
    const hub = await startHub();
    writeFileSync(join(hub.source, 'chat_template.jinja'), TEMPLATE);
    hub.intercept = (file, response) => file === 'chat_template.jinja' && answer(response);
    await expect(hub.get()).rejects.toThrow(message);
    hub.intercept = () => {};
    expect(templateIn(await hub.get())).toBe(TEMPLATE);
  });
});

test('a 429 is tried again when the hub says, and the wait is told', async () => {
  const hub = await startHub();
  const pauses = [{ 'retry-after': 0 }, { ratelimit: '"resolvers";r=0;t=0' }, {}];
  hub.intercept = (_file, response) => pauses.length > 0 && response.writeHead(429, pauses.shift()).end();
  const waits: string[] = [];
  expect(norm(await hub.get({ onWait: (message) => waits.push(message) }))).toEqual(norm(hub.source));
  expect(waits).toEqual([0, 0, 1].map((seconds) => `The hub answers 429. Trying again in ${seconds} s.`));
  hub.intercept = (_file, response) => response.writeHead(429, { 'retry-after': 3600 }).end();
  await expect(hub.get({ revision: 'other' })).rejects.toThrow(/429.*Try again later/);
});

describe('a cut download', () => {
  /** Sends at most `most` bytes of the range that was asked for, and then breaks the connection. */
  const inPieces = (most: number) => (bytes: Buffer, response: any) => {
    const start = Number(/\d+/.exec(response.req.headers.range ?? '0')![0]);
    const range = start > 0 && { 'content-range': `bytes ${start}-${bytes.length - 1}/${bytes.length}` };
    response.writeHead(range ? 206 : 200, { 'content-length': bytes.length - start, ...range });
    if (start + most >= bytes.length) return response.end(bytes.subarray(start));
    response.write(bytes.subarray(start, start + most), () => response.socket.end());
  };
  const ranges = (hub) => hub.seen.flatMap(({ range }) => range ?? []);
  async function cutHub() {
    const hub = await startHub();
    const stop = new AbortController();
    const onBytes = (file, loaded) => file === 'model.safetensors' && loaded > 0 && stop.abort(new Error('enough'));
    hub.send = (bytes, response) =>
      response.writeHead(200, { 'content-length': bytes.length }).write(bytes.subarray(0, 999));
    await expect(hub.get({ signal: stop.signal, onBytes })).rejects.toThrow('enough');
    return Object.assign(hub, { send: inPieces(Infinity) });
  }

  test('goes on from where it broke', async () => {
    const hub = await startHub();
    hub.send = inPieces(7000);
    expect(norm(await hub.get())).toEqual(norm(hub.source));
    expect(ranges(hub).length).toBeGreaterThan(1);
  });

  test('goes on in the next run', async () => {
    const hub = await cutHub();
    expect(norm(await hub.get())).toEqual(norm(hub.source));
    expect(ranges(hub)).toEqual(['bytes=999-']);
  });

  test('starts again if the file is another by then', async () => {
    const hub = await cutHub();
    writeRandomModel({ seed: 2 }, hub.source);
    expect(norm(await hub.get())).toEqual(norm(hub.source));
    expect([ranges(hub), hub.cached().filter((name) => name.endsWith('.part'))]).toEqual([[], []]);
  });
});

test('several downloads of one model at once all get it', async () => {
  const hub = await startHub({ shards: 2 });
  for (const folder of await Promise.all([hub.get(), hub.get(), hub.get()]))
    expect(norm(folder)).toEqual(norm(hub.source));
});

describe('the environment', () => {
  /** The tokens that a host of this name would be sent. Nothing leaves the process. */
  async function tokensSent(remoteHost: string, options = {}) {
    const sent: unknown[] = [];
    const fetch = async (_url, { headers }) => (sent.push(headers.authorization), new Response('', { status: 404 }));
    await expect(locateModel('some/model', { remoteHost, fetch, ...options })).rejects.toThrow('no config.json');
    return sent;
  }
  const HUB = 'https://huggingface.co/';

  test("the user's token, set or saved, goes to Hugging Face and to no mirror", async () => {
    writeFileSync(join(process.env.HF_HOME!, 'token'), 'saved\n');
    expect(await tokensSent(HUB)).toEqual(['Bearer saved']);
    vi.stubEnv('HF_TOKEN', 'set');
    expect(await tokensSent(HUB)).toEqual(['Bearer set']);
    expect(await tokensSent(HUB, { token: false })).toEqual([undefined]);
    for (const mirror of ['https://mirror.invalid', 'https://huggingface.co.invalid', 'http://huggingface.co'])
      expect(await tokensSent(mirror)).toEqual([undefined]);
    vi.stubEnv('HF_ENDPOINT', 'https://mirror.invalid');
    expect(await tokensSent(HUB)).toEqual([undefined]);
  });

  test('HF_ENDPOINT names the hub, and HF_HUB_OFFLINE allows only the cache', async () => {
    const hub = await startHub();
    vi.stubEnv('HF_ENDPOINT', hub.remoteHost);
    const folder = await hub.get({ remoteHost: HUB });
    expect(norm(folder)).toEqual(norm(hub.source));
    hub.seen = [];
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    expect(await hub.get()).toBe(folder);
    await expect(hub.get({ revision: 'other' })).rejects.toThrow('Unset HF_HUB_OFFLINE');
    expect(hub.seen).toEqual([]);
  });
});

test('the name of a file or a folder that is no model is not sent to the hub', async () => {
  const hub = await startHub();
  await expect(hub.get({}, 'package.json')).rejects.toThrow('package.json is a file');
  await expect(hub.get({ allowLocalModels: false }, 'package.json')).rejects.toThrow('package.json is a file');
  await expect(hub.get({}, 'test/fixtures')).rejects.toThrow('has no config.json');
  expect(hub.seen).toEqual([]);
});

test('a subfolder is read, locally and from the hub', async () => {
  const hub = await startHub();
  expect(await hub.get({ subfolder: basename(hub.source) }, dirname(hub.source))).toBe(hub.source);
  await expect(hub.get({ subfolder: 'step-9' }, hub.source)).rejects.toThrow(/subfolder .*step-9 has no config/);
  expect(await hub.get({ subfolder: 'step-9' })).not.toBe(await hub.get());
  expect(hub.seen[0].path).toBe('/some/model/resolve/main/step-9/config.json');
});

test('an adapter on the hub is refused before the weights are fetched', async () => {
  const hub = await startHub();
  writeFileSync(join(hub.source, 'adapter_config.json'), '{}');
  await expect(hub.get()).rejects.toThrow(/adapter_config.json.*merge_and_unload/);
  expect(hub.seen.filter(({ origin }) => origin === 'storage')).toEqual([]);
});
