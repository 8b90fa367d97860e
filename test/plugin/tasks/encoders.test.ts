// The encoders' tasks on the model in floats. test/cli/encoders.test.ts runs them on ciphertexts.
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../../models/demo.js';
import { locateModel } from '../../../models/files/locate.js';
import { runPrompts } from '../../../plugin/batch/run.js';
import { piecesOf } from '../../../plugin/tasks/encoders/spans.js';
import { readTokenizer } from '../../../plugin/text/tokenizer.js';
import { CiphermaxError } from '../../../support/errors.js';
import { linesOf } from '../../models/decoder/compiled.js';
import { temporaryFolder, toSafetensors } from '../../models/decoder/random-model.js';
import { encoderCases } from './encoder-cases.js';
import { bert, bertWith, FIRST_TOKEN, loadEncoder, meanOf, near, PYTHON } from './encoder-support.js';
import { sentenceFiles, testEncoder, unitOf } from './encoder-support.js';
import { HOSTS } from './support.js';

const [host] = HOSTS;
const { texts } = PYTHON;
const LONG = PYTHON.pairs[1][0];

describe.each(HOSTS)('$name', encoderCases);

test('what cannot be honoured is refused by name, before any key is made', async () => {
  const { pipe, engine, hooked } = await loadEncoder(host, 'feature-extraction', bert('bare'));
  await expect(pipe('a', { pooling: 'max' })).rejects.toThrow(/pooling.*max/);
  await expect(pipe('a', { stride: 2 })).rejects.toThrow(/`stride` is not an option/);
  await expect(pipe(['a', 1])).rejects.toThrow(/a list of texts/);
  await expect(pipe(LONG, { truncation: false })).rejects.toMatchObject({ code: 'TOO_LARGE' });
  const inputs = pipe.tokenizer(['a', 'a b'], { padding: true });
  await expect(pipe.model({ ...inputs, position_ids: inputs.input_ids })).rejects.toThrow(/`position_ids`/);
  inputs.attention_mask.data[0] = 0n;
  await expect(pipe.model(inputs)).rejects.toThrow(/padding on the right/);
  await expect(hooked.pipeline('text-classification', bert('bare'))).rejects.toThrow(/ciphermax embed/);
  await expect(hooked.pipeline('text-generation', bert('labels'))).rejects.toThrow(/ciphermax classify/);
  await expect(hooked.pipeline('ner', DEMO_MODEL_FOLDER)).rejects.toThrow(/ciphermax generate/);
  await expect(hooked.pipeline('fill-mask', bert('bare'))).rejects.toThrow(/"fill-mask"/);
  await expect(hooked.AutoModelForMaskedLM.from_pretrained(bert('bare'))).rejects.toThrow(/AutoModelForMaskedLM/);
  await expect(loadEncoder(host, 'embeddings', bert('bare'), { prefix: 'a' })).rejects.toThrow(/no public prefix/);
  expect(engine.opened).toBe(0);
});

test("the last token's row is each text's own, and never one of its padding", async () => {
  const { pipe } = await loadEncoder(host, 'feature-extraction', bert('bare'));
  const rows = await pipe(texts.slice(0, 3), { pooling: 'last_token' });
  expect(rows.tolist()).toEqual(near(PYTHON.states.slice(0, 3).map((states) => states.at(-1))));
});

test('a context shorter than the limit of Python cuts a text only on request', async () => {
  const { pipe, engine } = await loadEncoder(host, 'text-classification', bert('labels'), { context: 8 });
  await expect(pipe(texts[0])).rejects.toThrow(/9 tokens does not fit the context of 8.*raise the context/);
  await pipe(texts[0], { truncation: true });
  await pipe(texts[0], { max_length: 4 });
  expect(engine.calls.map(({ lengths }) => lengths)).toEqual([[8], [4]]);
});

test("any encoder gives its states, and a token classifier's logits can be pooled by the worker", async () => {
  const { pipe, hooked, engine } = await loadEncoder(host, 'token-classification', bert('entities'));
  const inputs = pipe.tokenizer(texts[0]);
  const bare = await hooked.AutoModel.from_pretrained(bert('entities'));
  expect((await bare(inputs)).last_hidden_state.dims).toEqual([1, 9, 16]);
  const [rows] = (await pipe.model(inputs)).logits.tolist();
  expect((await pipe.model({ ...inputs, pooling: 'mean' })).logits.tolist()).toEqual(near([meanOf(rows)]));
  expect(engine.calls.at(-1)!.pooling).toBe('mean');
});

describe('a vocabulary', () => {
  const words = readFileSync(bert('bare/vocab.txt'), 'utf8');
  const tokens = (files, text = texts[1]) => readTokenizer(host.stock, bertWith('bare', files), true)(text).input_ids;

  test('is read alike with a byte-order mark and CRLF, and keeps capitals if told to', () => {
    expect(tokens({ 'vocab.txt': `\uFEFF${words.replaceAll('\n', '\r\n')}` })).toEqual(tokens({}));
    expect([...tokens({ 'tokenizer_config.json': { do_lower_case: false } }, 'The').data]).toEqual([2n, 1n, 3n]);
  });

  test.each([
    [{ 'vocab.txt': '' }, /lacks the/],
    [{ 'vocab.txt': '<!DOCTYPE html>' }, /is a web page/],
    [{ 'vocab.txt': Buffer.from(`${words}é`, 'latin1') }, /not valid UTF-8/],
    [{ 'tokenizer_config.json': { do_basic_tokenize: false } }, /sets do_basic_tokenize/],
    [{ 'tokenizer_config.json': { tokenizer_class: 'BertJapaneseTokenizer' } }, /BertJapanese/],
  ])('that would give other tokens is refused: %#', (files, message) => {
    expect(() => tokens(files)).toThrow(message);
  });

  test.each(HOSTS)("of RoBERTa's has no token types, and its bytes have places ($name)", ({ stock }) => {
    const vocab = Object.fromEntries(
      [...'<s> <pad> </s> <unk> a b Ġ Ġb Ã ©'.split(' ').entries()].map((e) => e.reverse()),
    );
    const files = {
      'config.json': { model_type: 'roberta' },
      'vocab.json': vocab,
      'merges.txt': '#version: 0.2\nĠ b\n',
    };
    const folder = bertWith('bare', files);
    rmSync(join(folder, 'vocab.txt'));
    const tokenizer = readTokenizer(stock, folder, true);
    const pair = tokenizer('a', { text_pair: 'a b', return_tensor: false });
    expect(pair).toEqual({ input_ids: [0, 4, 2, 2, 4, 7, 2], attention_mask: Array(7).fill(1) });
    const places = piecesOf(tokenizer, 'aé b', [4, 8, 9, 7]).map(({ start, end }) => `${start}-${end}`);
    expect(places).toEqual(['0-1', '1-2', '1-2', '3-4']);
  });

  test.each(HOSTS)('of unigrams finds an emoji ($name)', ({ stock }) => {
    const vocab = ['<s>', '</s>', '<unk>', '▁a', '🚲'].map((token) => [token, -1]);
    const json = {
      model: { type: 'Unigram', vocab, unk_id: 2 },
      pre_tokenizer: { type: 'Metaspace', replacement: '▁' },
      post_processor: { type: 'RobertaProcessing', cls: ['<s>', 0], sep: ['</s>', 1] },
    };
    const folder = bertWith('bare', { 'config.json': { model_type: 'xlm-roberta' }, 'tokenizer.json': json });
    const tokenizer = readTokenizer(stock, folder, true);
    expect(tokenizer('a🚲🍋 a', { return_tensor: false }).input_ids).toEqual([0, 3, 4, 2, 3, 1]);
    const words = piecesOf(tokenizer, 'a🚲🍋 a', [3, 4, 2, 3]).map(({ word, start }) => `${word} ${start}`);
    expect(words).toEqual(['▁a 0', '🚲 1', '🍋 3', '▁a 6']);
  });
});

function setUpBatch(task: string, model: string) {
  const engine = testEncoder();
  const out = join(temporaryFolder(), 'out.jsonl');
  const options = { task, model, out, simulate: true, onProgress() {} };
  const run = (prompts, more = {}) =>
    runPrompts(prompts, { ...options, ...more } as any, { openEncryptedEncoder: engine.open } as any);
  return { engine, run, lines: () => linesOf(out) };
}

async function embed(model: string, text: string) {
  const { run, lines } = setUpBatch('embed', model);
  await run([text]);
  return lines()[0];
}

const WEIGHTS = Array.from({ length: 48 }, (_, i) => Math.sin(i) / 4);
const BIAS = [0.5, -0.25, 0];
const withDense = (fields = {}) => ({
  ...sentenceFiles(FIRST_TOKEN, 'Dense', 'Normalize'),
  '2_Dense/config.json': {
    in_features: 16,
    out_features: 3,
    activation_function: 'torch.nn.modules.activation.Tanh',
    ...fields,
  },
  '2_Dense/model.safetensors': toSafetensors(
    [
      ['linear.weight', { shape: [3, 16], values: WEIGHTS }],
      ['linear.bias', { shape: [3], values: BIAS }],
    ],
    'F32',
  ),
});
const DENSE = BIAS.map((bias, row) =>
  Math.tanh(PYTHON.states[0][0].reduce((sum, x, i) => sum + x * WEIGHTS[16 * row + i], bias)),
);

describe("sentence-transformers' files", () => {
  test('add a Dense module after the pooling, and leave the states as they are', async () => {
    const model = bertWith('bare', withDense());
    expect((await embed(model, texts[0])).embedding).toEqual(near(unitOf(DENSE)));
    const { pipe } = await loadEncoder(host, 'feature-extraction', model);
    expect((await pipe(texts[0], { pooling: 'cls' })).tolist()).toEqual(near([DENSE]));
    expect((await pipe(texts[0])).tolist()).toEqual(near([PYTHON.states[0]]));
  });

  test('choose the pooling, the normalizing, the prompt and the length', async () => {
    const files = {
      ...sentenceFiles(FIRST_TOKEN, 'Normalize'),
      'config_sentence_transformers.json': { prompts: { query: 'The old ' }, default_prompt_name: 'query' },
      'sentence_bert_config.json': { max_seq_length: 9 },
      'tokenizer_config.json': { model_max_length: 5 },
    };
    const model = bertWith('bare', files);
    const embedding = near(unitOf(PYTHON.states[0][0]));
    expect(await embed(model, 'ferry left the harbour. Rent')).toEqual({ id: 1, embedding, truncated: true });
    const { pipe, warnings } = await loadEncoder(host, 'feature-extraction', model);
    expect((await pipe('')).tolist()).toEqual(near([PYTHON.states[2]]));
    const mean = await pipe('ferry left the harbour.', { pooling: 'mean' });
    expect(mean.tolist()).toEqual(near([meanOf(PYTHON.states[0])]));
    expect(warnings).toEqual([expect.stringContaining("trained for `pooling: 'cls'`")]);
  });

  test.each([
    [sentenceFiles({}, 'LayerNorm'), /the modules Transformer, Pooling, LayerNorm/],
    [{ ...sentenceFiles({}, 'Dense'), '2_Dense/config.json': {} }, /without 2_Dense\/model.safetensors/],
    [withDense({ activation_function: 'mine.Tanh' }), /activation is mine.Tanh/],
    [withDense({ use_residual: true }), /use_residual/],
    [withDense({ in_features: 17 }), /takes vectors of 17 values, and gets 16/],
    [withDense({ out_features: 4 }), /has the shape \[3,16\], not \[4,16\]/],
    [sentenceFiles({ pooling_mode: 'max' }), /the pooling max/],
    [sentenceFiles({ pooling_mode_cls_token: true }), /mean_tokens and cls_token/],
    [{ 'modules.json': sentenceFiles({})['modules.json'] }, /1_Pooling\/config.json, which is missing/],
    [{ 'modules.json': [{ type: 'Pooling', path: '../other' }] }, /is not a list of modules/],
  ])('that ask for more are refused by name: %#', async (files, message) => {
    await expect(embed(bertWith('bare', files), 'a')).rejects.toThrow(message);
  });

  test('are downloaded with the vocabulary', async () => {
    const source = bertWith('bare', withDense());
    const server = createServer(({ url }, response) => {
      const path = join(source, url!.replace('/some/model/resolve/main/', ''));
      return existsSync(path) ? response.end(readFileSync(path)) : response.writeHead(404).end();
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    onTestFinished(() => void server.close().closeAllConnections());
    const remoteHost = `http://127.0.0.1:${(server.address() as any).port}/`;
    const folder = await locateModel('some/model', { remoteHost, cacheDir: temporaryFolder() });
    expect(readdirSync(folder)).toContain('pooling_config.json');
    expect((await embed(folder, texts[0])).embedding).toEqual(near(unitOf(DENSE)));
  });
});

describe('a batch', () => {
  test('embeds texts of one padded length together, keeps an empty one, and resumes', async () => {
    const { engine, run, lines } = setUpBatch('embed', bert('bare'));
    const table = ['id,Text', ...texts.slice(0, 3).map((text, i) => `${i},"${text}"`), `3,${LONG}`].join('\n');
    const file = join(bertWith('bare', { 'texts.csv': table }), 'texts.csv');
    expect(await run(file)).toEqual({ prompts: 4, skipped: 0, errors: 0 });
    const expected = PYTHON.states.slice(0, 3).map((rows, i) => ({ id: String(i), embedding: meanOf(rows) }));
    expect(lines()).toEqual([...near(expected), expect.objectContaining({ truncated: true })]);
    expect(engine.calls.map(({ lengths }) => lengths)).toEqual([[2, 9, 11], [32]]);
    expect(await run(file)).toMatchObject({ skipped: 4 });
    await expect(run(file, { task: 'classify' })).rejects.toThrow(/begun with task "embed"/);
    await expect(run(file, { chat: true })).rejects.toThrow(/chat does not apply/);
    await expect(run(file, { model: undefined })).rejects.toThrow(/name an encoder/);
  });

  test('classifies pairs, and gives a bad entry its error', async () => {
    const { run, lines } = setUpBatch('classify', bert('one-label'));
    const [text, text_pair] = PYTHON.pairs[0];
    await run([{ text, 'Text Pair': text_pair }, { text: 5 }, { text, top_k: 2 }]);
    const errors = [/"text" is missing, or is not text/, /cannot follow this "top_k"/];
    expect(lines()).toMatchObject([
      near(PYTHON.ranks[0]),
      ...errors.map((error) => ({ error: expect.stringMatching(error) })),
    ]);
    expect(await run([{ text, text_pair }])).toMatchObject({ skipped: 1 });
    await expect(run([{ text, text_pair: 'another' }])).rejects.toThrow(/whose prompt has changed/);
  });

  test('leaves a group whose alarm rang, until it may be halved', async () => {
    const { engine, run, lines } = setUpBatch('classify', bert('entities'));
    engine.before = (given) => {
      if (given.some(({ ids }) => ids.length === 2)) throw new CiphermaxError('OUT_OF_RANGE', 'It rang.');
    };
    await expect(run(texts.slice(1, 3))).rejects.toThrow(/2 prompts have no line yet/);
    await run(texts.slice(1, 3), { isolate: true });
    expect(lines()).toEqual([
      { id: 1, entities: near(PYTHON.entities.first[1]) },
      { id: 2, error: 'It rang.' },
    ]);
  });
});
