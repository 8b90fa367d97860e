// Encoders through a real gateway on the toy ring, against the same models in floats.
import { join } from 'node:path';
import OpenAI from 'openai';
import { afterAll, expect, test } from 'vitest';
import { estimateRequest } from '../../bench/estimate.js';
import { writeHalves } from '../../models/files/folders-write.js';
import { answererFor } from '../../plugin/tasks/encoders/answers.js';
import { plainEncodings } from '../../plugin/tasks/encoders/encodings.js';
import { openChosenModel, rangesOf } from '../../plugin/tasks/open.js';
import { startCli, stopAllProcesses } from '../../scripts/queue/processes.js';
import { worstError } from '../compare.js';
import { toyOwner } from '../gateway/support.js';
import { temporaryFolder } from '../models/decoder/random-model.js';
import { bert, bertWith, PYTHON, sentenceFiles } from '../plugin/tasks/encoder-support.js';

const texts: string[] = PYTHON.texts.slice(0, 2);
const folder = temporaryFolder();

async function compiled(name: string, model: string, command: 'embed' | 'classify') {
  const opened = await openChosenModel({ model }, { onProgress: () => {} });
  const { ranges } = await rangesOf(opened);
  await writeHalves(join(folder, name), { checkpoint: opened.folder.checkpoint!, ranges, context: opened.context });
  const { model: encoder, pooling, prepare, answer } = answererFor(opened, command);
  const prepared = texts.map((text) => prepare({ text }));
  const outputs = await plainEncodings(encoder, 'the test').encode(prepared, pooling);
  return {
    server: join(folder, name, 'server'),
    answers: prepared.map((text, i) => answer(text, outputs[i])) as any[],
  };
}

const sentence = bertWith('bare', sentenceFiles({ pooling_mode_mean_tokens: true }, 'Normalize'));
const vectors = await compiled('vectors', sentence, 'embed');
const labels = await compiled('labels', bert('labels'), 'classify');
const owner = toyOwner(vectors.server);
const env = { CIPHERMAX_TOKEN: await owner.add('ann') };
const { url } = await owner.serve('--model', labels.server);
const flags = ['--server', url, '--params', 'insecure-n12', '--threads', '1'];
afterAll(stopAllProcesses);

test("OpenAI's client gets embeddings through the proxy with its key, pooled and normalized as the model's files say", async () => {
  const proxy = await startCli(['proxy', '--port', '0', ...flags], { ...env, CIPHERMAX_PROXY_KEY: 'sesame' }).says(
    /\/v1,/,
  );
  const client = (apiKey: string) => new OpenAI({ baseURL: /http\S+v1/.exec(proxy.stderr)![0], apiKey });
  for (const wrong of ['sesam', env.CIPHERMAX_TOKEN])
    await expect(client(wrong).models.list()).rejects.toMatchObject({ status: 401, code: 'invalid_api_key' });
  const { embeddings } = client('sesame');
  const { data } = await embeddings.create({ model: 'vectors', input: texts });
  expect(data.map(({ embedding }) => embedding.length)).toEqual(vectors.answers.map((a) => a.embedding.length));
  for (const { embedding, index } of data)
    expect(worstError(embedding, vectors.answers[index].embedding)).toBeLessThan(0.01);

  const refused = (more: object) => expect(embeddings.create({ model: 'vectors', input: 'a', ...more })).rejects;
  await refused({ dimensions: 3 }).toMatchObject({ status: 400, param: 'dimensions' });
  await refused({ input: 'a '.repeat(600) }).toMatchObject({ code: 'context_length_exceeded' });
  await refused({ input: [1, 2] }).toMatchObject({ status: 400, param: 'input' });
});

test('`embed` takes --server', async () => {
  const run = startCli(['embed', texts[0], '--model', 'vectors', ...flags], env);
  expect(await run.ended, run.stderr).toBe(0);
  expect(worstError(JSON.parse(run.stdout), vectors.answers[0].embedding)).toBeLessThan(0.01);
});

test('`classify` takes --server, and costs what `estimate` says', async () => {
  const run = startCli(['classify', texts[0], '--model', 'labels', '--json', ...flags], env);
  expect(await run.ended, run.stderr).toBe(0);
  const { results, stats } = JSON.parse(run.stdout);
  expect(worstError(results[0].logits, labels.answers[0].logits)).toBeLessThan(0.02);
  const options = { server: url, token: env.CIPHERMAX_TOKEN, params: 'insecure-n12', threads: 1 };
  const opened = await openChosenModel({ model: 'labels' }, options);
  const promptTokens = opened.tokenizer!.encode(texts[0]).length;
  expect((await estimateRequest(opened, { promptTokens, newTokens: 0 })).bootstraps).toBe(stats.bootstraps);
});
