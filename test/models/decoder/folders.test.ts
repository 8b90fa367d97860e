import { appendFileSync, cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeHalves } from '../../../models/files/folders-write.js';
import { openModelFolder, openServerHalf } from '../../../models/files/folders.js';
import { cachedRanges } from '../../../models/compile/ranges-cache.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { cacheFolder, PACKAGE_ROOT } from '../../../support/paths.js';
import { openSafetensors } from '../../../support/safetensors.js';
import { openEncryptedDecoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import { type RandomModel, temporaryFolder, writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

const SEQUENCES = [[1, 5, 9, 30], [7, 7, 7], [20]];

async function compile(form: RandomModel = {}, sequences = SEQUENCES, out = temporaryFolder(), signal?: AbortSignal) {
  const source = writeRandomModel(form);
  const checkpoint = openCheckpoint(source);
  const { ranges } = await cachedRanges(checkpoint, sequences);
  const digest = await writeHalves(out, { checkpoint, ranges, context: 32 }, signal);
  return { out, digest, checkpoint, ranges, client: join(out, 'client'), server: join(out, 'server') };
}

test('the halves agree, the server is a whole model, and the client has the embedding table alone', async () => {
  const form = { shards: 3, dtype: 'BF16', config: { tie_word_embeddings: false } } as const;
  const { out, digest, checkpoint, ranges, client, server } = await compile(form);
  expect(readdirSync(out)).toEqual(['client', 'server']);
  for (const half of [await openModelFolder(client), await openModelFolder(server)]) {
    expect(half.compiled).toEqual({ digest, ranges, context: 32 });
    expect(half.config).toEqual(checkpoint.config);
    expect(half.embedding(39, 0)).toEqual(checkpoint.embedding(39, 0));
  }
  expect(await openServerHalf(server)).toMatchObject({ digest, ranges, context: 32, files: { folder: server } });
  expect(openCheckpoint(server).weights.read('lm_head.weight')).toEqual(checkpoint.weights.read('lm_head.weight'));
  expect(readdirSync(client).filter((name) => name.includes('safetensors'))).toEqual(['embedding.safetensors']);
  expect([...openSafetensors(join(client, 'embedding.safetensors')).tensors.keys()]).toEqual([
    'model.embed_tokens.weight',
  ]);
  await expect(openServerHalf(client)).rejects.toThrow(/is the client half/);
});

test('the digest follows the weights, the config and the ranges', async () => {
  const { digest } = await compile();
  expect((await compile()).digest).toBe(digest);
  const others = [
    await compile({ edit: (tensors) => (tensors.get('model.layers.1.mlp.up_proj.weight')!.values[0] += 1e-3) }),
    await compile({ config: { rms_norm_eps: 2e-5 } }),
    await compile({}, [...SEQUENCES, [3, 4, 6, 8, 10, 11, 12, 13, 14, 15, 16, 17]]),
  ];
  expect(new Set([digest, ...others.map((other) => other.digest)]).size).toBe(4);
});

test('a half that was changed or mixed with another is refused', async () => {
  const other = await compile({ seed: 2 });
  const edit = (half: string, change: object) => {
    const path = join(half, 'ciphermax.json');
    writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, 'utf8')), ...change }));
  };
  const cases: [string, (half: string) => void, RegExp][] = [
    [
      'server',
      (half) => cpSync(join(other.server, 'model.safetensors'), join(half, 'model.safetensors')),
      /model.safetensors is not/,
    ],
    ['client', (half) => appendFileSync(join(half, 'ranges.json'), ' '), /ranges.json is not/],
    ['client', (half) => rmSync(join(half, 'embedding.safetensors')), /no such file/],
    ['client', (half) => edit(half, { digest: other.digest }), /has been changed/],
    ['server', (half) => edit(half, { version: 3 }), /format version 3.*Upgrade/],
  ];
  for (const [half, damage, message] of cases) {
    const path = join((await compile({ shards: 2 })).out, half);
    damage(path);
    await expect(openModelFolder(path)).rejects.toThrow(message);
  }
});

test("a compile replaces an earlier one, but neither when it is stopped nor a user's own files", async () => {
  const { out, client, digest } = await compile({ shards: 2 });
  await expect(compile({ seed: 2 }, SEQUENCES, out, AbortSignal.abort())).rejects.toThrow(/abort/);
  expect(readdirSync(out)).toEqual(['client', 'server']);
  expect((await openModelFolder(client)).compiled!.digest).toBe(digest);
  const again = await compile({ seed: 2 }, SEQUENCES, out);
  expect((await openServerHalf(again.server)).digest).toBe(again.digest);

  writeFileSync(join(client, 'notes.txt'), 'mine');
  await expect(compile({}, SEQUENCES, out)).rejects.toThrow(/holds notes.txt/);
  const taken = temporaryFolder();
  mkdirSync(join(taken, 'server'));
  writeFileSync(join(taken, 'server', 'config.json'), 'mine');
  await expect(compile({}, SEQUENCES, taken)).rejects.toThrow(/holds config.json/);
});

test('ranges are calibrated once, and again if their entry is damaged', async () => {
  rmSync(join(cacheFolder(), 'ranges'), { recursive: true, force: true });
  const source = writeRandomModel();
  const checkpoint = openCheckpoint(source);
  let reads = 0;
  const counted = { ...checkpoint, weights: { read: (name: string) => (reads++, checkpoint.weights.read(name)) } };
  const calibrate = () => ((reads = 0), cachedRanges(counted, SEQUENCES));
  const first = await calibrate();
  expect([await calibrate(), reads]).toEqual([first, 0]);

  const entry = join(cacheFolder(), 'ranges', readdirSync(join(cacheFolder(), 'ranges'))[0]);
  writeFileSync(entry, readFileSync(entry, 'utf8').replace(/\[\[-?/, '$&9'));
  expect(await calibrate()).toEqual(first);
  expect(reads).toBeGreaterThan(0);
});

test('the halves of version 1 still run together', async () => {
  const fixture = join(PACKAGE_ROOT, 'test/fixtures/model-v1');
  const { config, embedding, compiled } = await openModelFolder(join(fixture, 'client'));
  const served = await openServerHalf(join(fixture, 'server'));
  expect(compiled!.digest).toBe(served.digest);
  const options = { simulate: true, params: TOY, onProgress: () => {} };
  const llama = await openEncryptedDecoder({ config, embedding, ...compiled! }, served, options);
  const logits = await llama.converse([1]).advance([4, 5]);
  expect(worstError(logits, openReference(served.files.folder).logits([1, 4, 5]))).toBeLessThan(0.02);
  await llama.close();
});
