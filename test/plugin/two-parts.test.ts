import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { runBatch } from '../../index.js';
import { FLOAT32 } from '../../models/onnx/graph.js';
import { readModel } from '../../models/onnx/read.js';
import { makeNode, writeModel } from '../../models/onnx/write.js';
import { spawnCli } from '../cli/spawn-cli.js';
import { HOSTS, MODEL } from './support.js';

const folder = join(process.env.CIPHERMAX_CACHE!, 'two-parts');
const TOY = ['--simulate', '--params=insecure-n12'];
const run = (...args: string[]) => spawnCli('cli/main.ts', [...args, '--model', folder]).ended;
let expected: string;

/** The demo model, laid out as Gemma 3's export: the embedding table in one file and the layers in another. */
beforeAll(async () => {
  cpSync(MODEL, folder, { recursive: true });
  const { header, graph } = readModel(readFileSync(join(MODEL, 'onnx', 'model.onnx')));
  const lookUp = graph.nodes.find(({ op, inputs }) => op === 'Gather' && inputs[1] === 'input_ids')!;
  const embeds = { name: 'inputs_embeds', type: FLOAT32, shape: ['batch', 'length', 64] };
  const ids = graph.inputs.find(({ name }) => name === 'input_ids')!;
  const rename = (name: string) => (name === 'input_ids' ? embeds.name : name);
  const parts = {
    embed_tokens: {
      nodes: [{ ...lookUp, outputs: [embeds.name] }],
      weights: graph.weights.filter(({ name }) => name === lookUp.inputs[0]),
      inputs: [ids],
      outputs: [embeds],
      inner: [],
    },
    decoder_model_merged: {
      ...graph,
      nodes: graph.nodes.map((node) =>
        node === lookUp
          ? makeNode('Identity', [embeds.name], [...node.outputs])
          : { ...node, inputs: node.inputs.map(rename) },
      ),
      inputs: graph.inputs.map((input) => (input === ids ? embeds : input)),
    },
  };
  rmSync(join(folder, 'onnx', 'model.onnx'));
  for (const [name, part] of Object.entries(parts))
    writeFileSync(join(folder, 'onnx', `${name}.onnx`), writeModel(header, part));
  const text_config = {
    ...JSON.parse(readFileSync(join(MODEL, 'config.json'), 'utf8')),
    model_type: 'gemma3_text',
    head_dim: 16,
  };
  const config = { model_type: 'gemma3', architectures: ['Gemma3ForConditionalGeneration'], text_config };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'tokenizer_config.json'), JSON.stringify({ tokenizer_class: 'LlamaTokenizer' }));

  const whole = await HOSTS[0].stock.pipeline('text-generation', MODEL, HOSTS[0].fp32);
  [{ generated_text: expected }] = await whole('The king', { max_new_tokens: 2, add_special_tokens: true });
});

test("generate and batch give the whole model's text, within the context of text_config", async () => {
  const { stdout, stderr } = await run('generate', 'The king', '--max-new-tokens=2', ...TOY);
  expect(stdout, stderr).toBe(`${expected}\n`);
  const out = join(folder, 'out.jsonl');
  const options = {
    out,
    model: folder,
    simulate: true,
    params: 'insecure-n12',
    maxNewTokens: 2,
    onProgress() {},
  } as const;
  await runBatch(['The king', 'king '.repeat(200)], { ...options, range: [-64, 64] });
  expect(readFileSync(out, 'utf8')).toContain(JSON.stringify({ id: 1, text: expected }));
  expect(readFileSync(out, 'utf8')).toContain('context of 128');
});

test('calibrate writes a profile that fidelity takes', async () => {
  const [text, profile] = [join(folder, 'text.txt'), join(folder, 'profile.json')];
  writeFileSync(text, 'The king and the queen');
  expect(await run('calibrate', text, '--out', profile)).toMatchObject({ code: 0 });
  const { stdout, stderr } = await run('fidelity', text, '--profile', profile, '--json', ...TOY);
  expect(JSON.parse(stdout || '{}'), stderr).toMatchObject({ language: { top1Agreement: 1 }, layers: { length: 3 } });
});
