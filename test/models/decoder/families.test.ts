// Against what PyTorch gives for small random models, which scripts/models/family-fixtures.py saved.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { diagonalOf } from '../../../he/linear/entries.js';
import { paramsNamed } from '../../../he/params.js';
import { NO_GAP } from '../../../models/blocks/positions.js';
import { stageOf } from '../../../models/compile/stages.js';
import { FAMILIES } from '../../../models/families/index.js';
import { readModelConfig } from '../../../models/files/config.js';
import { openModelFolder, openServerHalf } from '../../../models/files/folders.js';
import { writeHalves } from '../../../models/files/folders-write.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { plainDecoder } from '../../../models/run/plain.js';
import { openEncryptedDecoder } from '../../../service.js';
import { slotMapOf } from '../../../tensor/circuit/slot-maps.js';
import { logSlotsOf } from '../../../tensor/packing/layout.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import { openCalibrated } from './calibrated.js';
import { temporaryFolder } from './random-model.js';
import { openReference } from './reference.js';

const FIXTURES = 'test/fixtures/families';
const QUIET_TOY = { params: TOY, onProgress: () => undefined };
const jsonOf = (name: string, file: string) => JSON.parse(readFileSync(join(FIXTURES, name, file), 'utf8'));

test.each(readdirSync(FIXTURES))("%s gives PyTorch's logits on floats, at every position", async (name) => {
  const { config, weights } = openCheckpoint(join(FIXTURES, name));
  const { ids, logits } = jsonOf(name, 'reference.json');
  const conversation = plainDecoder(config, weights).converse();
  for (const [i, token] of ids.entries()) {
    expect(worstError(await conversation.advance([token]), logits[i])).toBeLessThan(1e-4);
  }
});

const DECODERS = Object.keys(FAMILIES).filter((name) => FAMILIES[name].causal);

test.each(DECODERS)("%s gives PyTorch's logits within 0.02 on ciphertexts", async (name) => {
  const { model, served } = await openCalibrated(join(FIXTURES, name));
  const { ids, logits } = jsonOf(name, 'reference.json');
  const decoder = await openEncryptedDecoder(model, served, QUIET_TOY);
  onTestFinished(() => decoder.close());
  const conversation = decoder.converse(ids.slice(0, 2));
  expect(worstError(await conversation.advance(ids.slice(2, 6)), logits[5])).toBeLessThan(0.02);
  expect(decoder.simulated).toBe(false);
});

test.each(['gpt2', 'qwen3'])('the halves of %s take prompts of different lengths from position 0 on', async (name) => {
  const { model } = await openCalibrated(join(FIXTURES, name));
  const out = temporaryFolder();
  await writeHalves(out, { checkpoint: openCheckpoint(join(FIXTURES, name)), ranges: model.ranges, context: 16 });
  const { config, embedding, compiled } = await openModelFolder(join(out, 'client'));
  const served = await openServerHalf(join(out, 'server'));
  const options = { ...QUIET_TOY, simulate: true };
  const decoder = await openEncryptedDecoder({ config, embedding, ...compiled! }, served, options);
  onTestFinished(() => decoder.close());

  const { ids, logits } = jsonOf(name, 'reference.json');
  const batch = decoder.converseTogether();
  const lengths = [7, 1, 3];
  const first = await batch.advance(lengths.map((length) => ids.slice(0, length)));
  const second = await batch.advance(lengths.map((length) => [ids[length]]));
  lengths.forEach((length, i) => {
    expect(worstError(first[i], logits[length - 1])).toBeLessThan(0.02);
    expect(worstError(second[i], logits[length])).toBeLessThan(0.02);
  });
});

test.each(['gpt2', 'qwen3'])(
  "every matrix of %s's layer is plain data, but for the store of its weights",
  async (name) => {
    const { model } = await openCalibrated(join(FIXTURES, name));
    const params = paramsNamed(TOY);
    const matricesOf = (weights?: object) =>
      stageOf(params, { ...model, weights }, { past: 2, tokens: 3, gaps: NO_GAP }, { stage: 0 })
        .circuit.steps.filter(({ kind }) => kind === 'move' || kind === 'matmul')
        .flatMap((step) => slotMapOf(logSlotsOf(params), step).blocks.map(({ matrix }) => matrix));
    const { weights } = openCheckpoint(join(FIXTURES, name));
    const attach = (part: any) => {
      if (part?.rule === 'stored') part.store = weights;
      else if (part?.rule || Array.isArray(part)) Object.values(part).forEach(attach);
    };
    const copies = structuredClone(matricesOf());
    for (const { entries } of copies) attach(entries);
    const firstDiagonal = (matrix) => diagonalOf(matrix, matrix.offsets[0]);
    expect(copies.length).toBeGreaterThan(7);
    expect(copies.map(firstDiagonal)).toEqual(matricesOf(weights).map(firstDiagonal));
  },
);

test.each(['llama', 'mistral', 'qwen2'])("the other tests' reference agrees with PyTorch on %s", (name) => {
  const { ids, logits } = jsonOf(name, 'reference.json');
  expect(worstError(openReference(join(FIXTURES, name)).logits(ids), logits.at(-1))).toBeLessThan(1e-4);
});

test.each([
  ['gpt2', { activation_function: 'relu' }],
  ['gpt2', { scale_attn_weights: false }],
  ['gpt2', { scale_attn_by_inverse_layer_idx: true }],
  ['gpt2', { add_cross_attention: true }],
  ['gpt2', { architectures: ['GPT2DoubleHeadsModel'] }],
  ['gpt2', { n_head: 4 }],
  ['gpt2', { num_attention_heads: 5 }],
  ['qwen3', { layer_types: ['full_attention', 'sliding_attention'], use_sliding_window: true, sliding_window: 4 }],
])('%s with %j is refused by name', (name, fields) => {
  expect(() => readModelConfig({ ...jsonOf(name, 'config.json'), ...fields })).toThrow(Object.keys(fields)[0]);
});
