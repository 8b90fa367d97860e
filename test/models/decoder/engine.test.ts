import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { ModelRanges } from '../../../models/files/ranges.js';
import { openEncryptedDecoder } from '../../../service.js';
import { PACKAGE_ROOT } from '../../../support/paths.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import { openCalibrated, tokensOf } from './calibrated.js';
import { FORMS, writeRandomModel, type Tensor } from './random-model.js';
import { openReference } from './reference.js';

const QUIET_TOY = { params: TOY, onProgress: () => undefined };

test.each(Object.keys(FORMS))('%s gives every logit within 0.02 on ciphertexts', async (form) => {
  const folder = writeRandomModel(FORMS[form]);
  const { model, served } = await openCalibrated(folder);
  const llama = await openEncryptedDecoder(model, served, QUIET_TOY);
  const tokens = tokensOf(model.config, 8, 99);
  // Half of the forms start with a public prefix, and the others encrypt position 0.
  const prefix = tokens.slice(0, form.length % 2 === 0 ? 0 : 2);
  const conversation = llama.converse(prefix);
  try {
    for (const length of [7, 8]) {
      const logits = await conversation.advance(tokens.slice(conversation.length, length));
      expect(worstError(logits, openReference(folder).logits(tokens.slice(0, length)))).toBeLessThan(0.02);
    }
    expect(llama.stats.bootstraps).toBeGreaterThan(0);
  } finally {
    await llama.close();
  }
});

describe('in the simulator', () => {
  const SIMULATED = { ...QUIET_TOY, simulate: true };

  test('a prompt of several steps, whose cache outgrows a ciphertext, gives the right logits', async () => {
    const config = { num_hidden_layers: 1, head_dim: 16, max_position_embeddings: 128 };
    const folder = writeRandomModel({ config });
    const { model, served } = await openCalibrated(folder);
    const llama = await openEncryptedDecoder(model, served, SIMULATED);
    const [tokens, conversation] = [tokensOf(model.config, 70, 98), llama.converse()];
    for (const length of [63, 64, 65, 70]) {
      const logits = await conversation.advance(tokens.slice(conversation.length, length));
      expect(worstError(logits, openReference(folder).logits(tokens.slice(0, length)))).toBeLessThan(0.02);
    }
    await llama.close();
  });

  test('forks go their own ways, and a refused call changes nothing', async () => {
    const folder = writeRandomModel();
    const { model, served } = await openCalibrated(folder);
    const llama = await openEncryptedDecoder(model, served, SIMULATED);
    const first = llama.converse([1]);
    await first.advance([5]);
    const second = first.fork();
    await expect(first.advance(Array(model.config.context).fill(3))).rejects.toMatchObject({ code: 'TOO_LARGE' });
    await expect(first.advance([model.config.vocabulary])).rejects.toMatchObject({ code: 'BAD_ARGUMENT' });
    await expect(first.advance([3], { signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
    expect(worstError(await first.advance([7]), openReference(folder).logits([1, 5, 7]))).toBeLessThan(0.02);
    expect(worstError(await second.advance([9]), openReference(folder).logits([1, 5, 9]))).toBeLessThan(0.02);
    await llama.close();
    await expect(first.advance([3])).rejects.toMatchObject({ code: 'CLOSED' });
  });
});

describe('with a token that has a huge channel', () => {
  const SMALL: [number, number] = [0.1, 0.1];

  /** Each layer's attention and feed-forward part write to the residual stream with these gains. */
  async function openWithOutlier(...gains: [number, number][]) {
    const edit = (tensors: Map<string, Tensor>) => {
      tensors.get('model.embed_tokens.weight')!.values[7 * 16] = 900;
      gains.flat().forEach((gain, i) => {
        const weights = tensors.get(`model.layers.${i >> 1}.${i % 2 ? 'mlp.down_proj' : 'self_attn.o_proj'}.weight`)!;
        weights.values = weights.values.map((value) => gain * value);
      });
    };
    const config = { num_hidden_layers: gains.length, rms_norm_eps: 1e-8, tie_word_embeddings: false };
    const folder = writeRandomModel({ config, edit });
    const { model, served } = await openCalibrated(folder, [[7, 7, 3, 7, 5]]);
    return { folder, model, served, scalings: model.ranges.later.map(({ choices }) => Object.values(choices)) };
  }

  async function worstOf({ folder, model, served }, simulate: boolean) {
    const llama = await openEncryptedDecoder(model, served, { ...QUIET_TOY, simulate });
    const [tokens, conversation] = [[1, 9, 7, 12, 7], llama.converse([1])];
    const errors = [];
    try {
      for (const length of [4, 5]) {
        const logits = await conversation.advance(tokens.slice(conversation.length, length));
        errors.push(worstError(logits, openReference(folder).logits(tokens.slice(0, length))));
      }
    } finally {
      await llama.close();
    }
    return Math.max(...errors);
  }

  test('the ordinary tokens keep their accuracy, and later norms reuse the factor of the first', async () => {
    const opened = await openWithOutlier(SMALL, SMALL);
    expect(opened.scalings).toEqual([['rough', 'reused'], ['reused', 'reused'], ['rough']]);
    expect(await worstOf(opened, false)).toBeLessThan(0.02);
  });

  test('the factor goes from job to job, until the rows have drifted and a norm takes a new one', async () => {
    const opened = await openWithOutlier([1, 0.1], SMALL, [0.1, 5], SMALL);
    expect(opened.scalings.join(' | ')).toBe('rough,rough | reused,reused | reused,reused | rough,reused | rough');
    expect(await worstOf(opened, true)).toBeLessThan(0.02);
  });

  test('a row that drifts further than calibration saw is refused', async () => {
    const { folder, model, served } = await openWithOutlier(SMALL, SMALL);
    const later = model.ranges.later.with(1, distorted(model.ranges, /^input_layernorm#(squares|sum)$/, 0.1).later[1]);
    const ranges = { ...model.ranges, later };
    const refused = worstOf({ folder, model: { ...model, ranges }, served: { ...served, ranges } }, true);
    await expect(refused).rejects.toMatchObject({ code: 'OUT_OF_RANGE', message: expect.stringContaining('layer 2') });
  });
});

/** Shrinks the ranges whose key matches toward zero, or moves them away from it. */
function distorted(ranges: ModelRanges, keys: RegExp, factor: number): ModelRanges {
  const change = (stage: ModelRanges['later'][number]) => ({
    ...stage,
    ranges: Object.fromEntries(
      Object.entries(stage.ranges).map(([key, seen]) => [
        key,
        keys.test(key) ? seen.map(([low, high]) => [low * factor, high * factor] as const) : seen,
      ]),
    ),
  });
  return { first: ranges.first.map(change), later: ranges.later.map(change) };
}

describe('with ranges that are far too narrow, every answer is right or refused', () => {
  // Large queries give scores that the least margin does not cover.
  const edit = (tensors: Map<string, Tensor>) => {
    const queries = tensors.get('model.layers.0.self_attn.q_proj.weight')!;
    queries.values = queries.values.map((value) => 8 * value);
  };
  const folder = writeRandomModel({ config: { num_hidden_layers: 1 }, edit });
  const KINDS = {
    norms: /#(squares|sum)$/,
    gates: /#norm$/,
    scores: /scores$/,
    residuals: /^(output|middle|state)/,
    everything: /./,
  };

  async function outcome(keys: RegExp, factor: number, simulate: boolean) {
    const { model, served } = await openCalibrated(folder);
    const ranges = distorted(model.ranges, keys, factor);
    const llama = await openEncryptedDecoder({ ...model, ranges }, { ...served, ranges }, { ...QUIET_TOY, simulate });
    const tokens = tokensOf(model.config, 5, 97);
    try {
      const logits = await llama.converse(tokens.slice(0, 1)).advance(tokens.slice(1));
      expect(worstError(logits, openReference(folder).logits(tokens))).toBeLessThan(0.05);
      return 'right';
    } catch (error: any) {
      expect(error).toMatchObject({ code: 'OUT_OF_RANGE', message: expect.stringContaining('ciphermax compile') });
      return 'refused';
    } finally {
      await llama.close();
    }
  }

  test.each(Object.entries(KINDS))('%s, in the simulator', async (_, keys) => {
    const outcomes = [];
    for (const factor of [0.3, 0.01]) outcomes.push(await outcome(keys, factor, true));
    expect(outcomes).toContain('refused');
  });

  test('on ciphertexts, where an overflow ruins the alarm too', async () => {
    expect(await outcome(KINDS.norms, 0.01, false)).toBe('refused');
    expect(await outcome(KINDS.norms, 100, false)).toBe('refused');
  });
});

const STORIES = join(PACKAGE_ROOT, '..', 'shared', 'models', 'stories260K-hf');

test.skipIf(!existsSync(STORIES))("stories260K gives PyTorch's logits in the simulator (needs ../shared)", async () => {
  const [{ ids, logits, greedy }, other] = JSON.parse(readFileSync(join(STORIES, 'reference.json'), 'utf8'));
  const { model, served } = await openCalibrated(STORIES, [[...other.ids, ...other.greedy]]);
  const llama = await openEncryptedDecoder(model, served, { ...QUIET_TOY, simulate: true });
  const actual = await llama.converse(ids.slice(0, 1)).advance(ids.slice(1));
  await llama.close();
  expect(worstError(actual, logits)).toBeLessThan(0.05);
  expect(actual.indexOf(Math.max(...actual))).toBe(greedy[0]);
});
