// What is computed comes from the bytes that were checked, whatever becomes of the folder.
import { chmodSync, copyFileSync, readdirSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { cachedRanges } from '../../../models/compile/ranges-cache.js';
import { TEXT_FILES } from '../../../models/files/text-files.js';
import { writeHalves } from '../../../models/files/folders-write.js';
import { openModelFolder, openServerHalf } from '../../../models/files/folders.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { Health } from '../../../queue/health.js';
import { openEncryptedDecoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import { openCalibrated } from './calibrated.js';
import { temporaryFolder, writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

const WEIGHTS = 'model.safetensors';
const CHANGED = expect.objectContaining({ code: 'FILE_CHANGED' });
const randomModel = (seed: number) => writeRandomModel({ seed, config: { num_hidden_layers: 1 } });
const first = randomModel(1);
const second = randomModel(2);
let ranges;
beforeAll(async () => void ({ ranges } = (await openCalibrated(first)).model));

async function compile(source: string, out = temporaryFolder(), context = 32) {
  await writeHalves(out, { checkpoint: openCheckpoint(source), ranges, context });
  return out;
}

async function openHalves(out: string) {
  const { config, embedding, compiled } = await openModelFolder(join(out, 'client'));
  const served = await openServerHalf(join(out, 'server'));
  /** The first two tokens are public, so the worker reads its weights for them too. */
  return async (simulate: boolean, tokens = [1, 9, 4, 5]) => {
    const options = { params: TOY, simulate, onProgress() {} };
    const decoder = await openEncryptedDecoder({ config, embedding, ...compiled! }, served, options);
    onTestFinished(() => decoder.close());
    return decoder.converse(tokens.slice(0, 2)).advance(tokens.slice(2));
  };
}

/** As `cp -p` does between files of one age. */
function overwrite(path: string, source: string) {
  utimesSync(path, 1, 1);
  return () => {
    copyFileSync(source, path);
    utimesSync(path, 1, 1);
  };
}

test.each([
  ['a worker', false],
  ['the simulator', true],
])('%s goes on with its model when another is compiled into its folder', async (_, simulate) => {
  const out = await compile(first);
  const run = await openHalves(out);
  await compile(second, out);
  expect(worstError(await run(simulate), openReference(first).logits([1, 9, 4, 5]))).toBeLessThan(0.02);
});

test.each([
  ['server', WEIGHTS],
  ['client', 'embedding.safetensors'],
])("a %s half's tensors that are overwritten in place are refused", async (half, name) => {
  const out = await compile(first);
  const change = overwrite(join(out, half, name), join(await compile(second), half, name));
  const run = await openHalves(out);
  change();
  await expect(run(true)).rejects.toEqual(CHANGED);
});

test('a worker whose model was overwritten leaves its jobs to others', () => {
  const error: any = { code: 'FILE_CHANGED' };
  expect(() => new Health().pauseAfter({ outcome: 'failed', error })).toThrow(CHANGED);
});

test('a plain folder keeps its weights when they are touched, replaced or deleted, but not overwritten', async () => {
  const open = async () => {
    const path = join(randomModel(1), WEIGHTS);
    const checkpoint = openCheckpoint(join(path, '..'));
    await cachedRanges(checkpoint, [[1, 5, 9]]);
    return { path, read: () => checkpoint.embedding(7, 1) };
  };
  const harmless = [
    (path) => utimesSync(path, 5, 5),
    (path) => writeFileSync(path, readFileSync(path)),
    (path) => renameSync(join(randomModel(2), WEIGHTS), path),
    (path) => rmSync(path),
  ];
  for (const change of harmless) {
    const { path, read } = await open();
    change(path);
    expect(read()).toEqual(openCheckpoint(first).embedding(7, 1));
  }
  for (const bytes of [readFileSync(join(second, WEIGHTS)), '']) {
    const { path, read } = await open();
    writeFileSync(path, bytes);
    expect(read).toThrow(CHANGED);
  }
});

test("a model that is replaced after its calibration does not get the first one's ranges", async () => {
  const source = randomModel(1);
  const checkpoint = openCheckpoint(source);
  await cachedRanges(checkpoint, [[1, 5, 9]]);
  renameSync(join(randomModel(2), WEIGHTS), join(source, WEIGHTS));
  const out = temporaryFolder();
  await expect(writeHalves(out, { checkpoint, ranges, context: 32 })).rejects.toEqual(CHANGED);
  expect(readdirSync(out)).toEqual([]);
});

test('a half tells whether what is read beside it is still of its model', async () => {
  const out = await compile(first);
  const halves = [await openModelFolder(join(out, 'client')), await openModelFolder(join(out, 'server'))];
  for (const half of halves) half.checkInPlace();
  await compile(second, out);
  for (const half of halves) expect(half.checkInPlace).toThrow(CHANGED);
});

test('a worker takes no more tokens than its model was compiled for', async () => {
  const run = await openHalves(await compile(first, temporaryFolder(), 3));
  await expect(run(true)).rejects.toMatchObject({ code: 'TOO_LARGE', message: expect.stringMatching(/context of 3/) });
  expect(await run(true, [1, 9, 4])).toHaveLength(40);
});

const modesIn = (half: string) =>
  [half, ...readdirSync(half).map((name) => join(half, name))].map((path) => statSync(path).mode & 0o777);

test('compiling again keeps the modes of each half', async () => {
  const out = await compile(first);
  chmodSync(join(out, 'server'), 0o700);
  chmodSync(join(out, 'server', WEIGHTS), 0o600);
  chmodSync(join(out, 'client'), 0o750);
  const client = modesIn(join(out, 'client'));
  await compile(writeRandomModel({ shards: 2, config: { num_hidden_layers: 1 } }), out);
  expect(new Set(modesIn(join(out, 'server')))).toEqual(new Set([0o700, 0o600]));
  expect(modesIn(join(out, 'client'))).toEqual(client);
});

test('the copy of private weights is private', async () => {
  const source = randomModel(1);
  chmodSync(join(source, WEIGHTS), 0o600);
  expect(statSync(join(await compile(source), 'server', WEIGHTS)).mode & 0o777).toBe(0o600);
});

test("both halves have all of the model's text files, and only the tokenizer may not be edited", async () => {
  const source = randomModel(1);
  const editable = TEXT_FILES.filter((name) => name !== 'tokenizer.json');
  for (const name of editable) writeFileSync(join(source, name), '{}');
  const out = await compile(source);
  for (const half of ['client', 'server'].map((name) => join(out, name))) {
    expect(readdirSync(half)).toEqual(expect.arrayContaining(TEXT_FILES));
    for (const name of editable) writeFileSync(join(half, name), '{ }');
    await openModelFolder(half);
    writeFileSync(join(half, 'tokenizer.json'), '{}');
    await expect(openModelFolder(half)).rejects.toThrow(/tokenizer.json is not/);
  }
});
