import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { hookTransformers } from '../../plugin/softmax/index.js';
import { worstError } from '../compare.js';
import { floats, graph, model, node } from '../models/onnx/graphs.js';
import { HOSTS, loadGenerator, MODEL, testService } from './support.js';

const TWO_TOKENS = { max_new_tokens: 2, do_sample: false };

function copyOfModel() {
  const folder = mkdtempSync(join(process.env.CIPHERMAX_CACHE!, 'model-'));
  cpSync(MODEL, folder, { recursive: true, dereference: true });
  return folder;
}

function modelWithGraph(...nodes) {
  const folder = copyOfModel();
  const bytes = model(graph(nodes, { pixel_values: floats([1]) }, ['y']));
  for (const name of ['model', 'decoder_model_merged']) writeFileSync(join(folder, 'onnx', `${name}.onnx`), bytes);
  return folder;
}

afterEach(() => vi.restoreAllMocks());

describe.for(HOSTS)('loading on $name', (host) => {
  it.for(['AutoModelForCausalLM', 'LlamaForCausalLM'])('hooks %s, even without a tokenizer', async (name) => {
    const folder = copyOfModel();
    rmSync(join(folder, 'tokenizer.json'));
    const hooked = hookTransformers(host.stock, testService().open);
    const encrypted = await hooked[name].from_pretrained(folder, host.fp32);
    const stock = await host.stock[name].from_pretrained(folder, host.fp32);
    const inputs = (await hooked.AutoTokenizer.from_pretrained(MODEL))('The wolf');

    expect(worstError((await encrypted(inputs)).logits.data, (await stock(inputs)).logits.data)).toBeLessThan(1e-4);
    expect(encrypted).toBeInstanceOf(hooked.LlamaForCausalLM);
    expect(encrypted.encryption.stats).toMatchObject({ attentionCalls: 2, tokenCalls: 0 });
  });

  it('leaves alone a model that is loaded at the same time without the plugin', async () => {
    const [{ service }, stock] = await Promise.all([
      loadGenerator(host),
      host.stock.pipeline('text-generation', MODEL, host.fp32),
    ]);
    await stock('The wolf', TWO_TOKENS);
    expect(service.requests).toEqual([]);
    expect(stock.encryption).toBeUndefined();
  });

  it('shares one service among its models, and closes it with the last', async () => {
    const service = testService();
    const { pipeline } = hookTransformers(host.stock, service.open);
    const load = () => pipeline('text-generation', MODEL, host.fp32);
    const [first, second] = await Promise.all([load(), load()]);
    await first.dispose();
    await first.dispose();
    await second('The wolf', TWO_TOKENS);
    expect(service).toMatchObject({ opened: 1, closed: 0 });
    await expect(first('The wolf', TWO_TOKENS)).rejects.toMatchObject({ code: 'CLOSED' });
    await second.dispose();
    await load();
    expect(service).toMatchObject({ opened: 2, closed: 1 });
  });

  it.for(['abort', 'dispose', 'failure'])('rejects a call in flight on %s, and logs no prompt', async (cause) => {
    const logs = [vi.spyOn(console, 'error'), vi.spyOn(console, 'warn')];
    const controller = new AbortController();
    const { generate, service } = await loadGenerator(host, { signal: controller.signal });
    service.before = async () => {
      if (cause === 'failure') throw new Error('the worker is gone');
      return cause === 'abort' ? controller.abort() : generate.dispose();
    };
    await expect(generate('The wolf', TWO_TOKENS)).rejects.toThrow(/abort|disposed|worker is gone/);
    expect(service.requests.map(({ signal }) => signal!.aborted)).toEqual([cause !== 'failure']);
    for (const log of logs) expect(log).not.toHaveBeenCalled();
  });

  it.for([
    ['com.microsoft.SparseAttention', 'com.microsoft.SparseAttention is not supported'],
    ['Relu', 'no Softmax node'],
    ['Softmax', 'reads pixel_values. Give public bounds'],
  ])('refuses a graph of %s before it opens the service', async ([op, message]) => {
    const warn = vi.spyOn(console, 'warn');
    const service = testService();
    const loading = loadGenerator(host, {}, service, modelWithGraph(node(op, ['pixel_values'], ['y'])));
    await expect(loading).rejects.toMatchObject({
      code: 'UNSUPPORTED_MODEL',
      message: expect.stringContaining(message),
    });
    expect(service.opened).toBe(0);
    expect(warn).not.toHaveBeenCalled();
  });
});

describe('hookTransformers', () => {
  it.for([
    [{ pipeline() {} }, {}, 'the whole module'],
    [HOSTS[0].stock, { range: [1, 1] }, 'range'],
    [HOSTS[0].stock, { range: [0, 5000] }, 'at most 4096 wide'],
    [HOSTS[0].stock, { onOutOfRange: 'clamp' }, 'onOutOfRange'],
    [HOSTS[0].stock, { range: [0, 1], profile: {} }, 'Keep one'],
  ])('refuses a bad argument at once, case %#', ([module, options, message]) => {
    expect(() => hookTransformers(module, testService().open, options)).toThrow(message);
  });
});
