// The host's generation on our forward pass. The float model stands in for the engine, so the results are exact.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../../models/demo.js';
import { worstError } from '../../compare.js';
import { FORMS, writeRandomModel } from '../../models/decoder/random-model.js';
import { openReference } from '../../models/decoder/reference.js';
import { CHAT_TEMPLATE, HOSTS, loadGenerator } from './support.js';

const PROMPT = 'Once upon a time';
const folder = writeRandomModel({ chatTemplate: CHAT_TEMPLATE });
const reference = openReference(folder);
const idsOf = (inputs) => Array.from(inputs.input_ids.data, Number);

describe.each(HOSTS)('$name', (host) => {
  const load = (options = {}, model = folder) => loadGenerator(host, model, options);
  const loadDemo = () => load({ context: 24 }, DEMO_MODEL_FOLDER);

  test('greedy decoding, processors and beams give the text of the stock model', async () => {
    const { generate } = await loadDemo();
    const stock = await host.stock.pipeline('text-generation', DEMO_MODEL_FOLDER, host.fp32);
    const beams = host.old ? [{ num_beams: 3, num_return_sequences: 2 }] : [];
    for (const extra of [
      {},
      { add_special_tokens: false },
      { repetition_penalty: 3, no_repeat_ngram_size: 1 },
      ...beams,
    ]) {
      const options = { max_new_tokens: 6, ...extra };
      expect(await generate(PROMPT, options)).toEqual(await stock(PROMPT, { add_special_tokens: true, ...options }));
    }
    await stock.dispose();
    if (!host.old) await expect(generate(PROMPT, { num_beams: 2 })).rejects.toThrow(/has no beam search/);
  });

  test.each(['plain llama', 'mistral with a window and linear scaling', 'qwen2'])(
    "AutoModelForCausalLM gives the last position's logits: %s",
    async (form) => {
      const path = writeRandomModel(FORMS[form]);
      const { hooked, generate } = await load({}, path);
      const model = await hooked.AutoModelForCausalLM.from_pretrained(path);
      const inputs = generate.tokenizer('hello there');
      const { logits } = await model(inputs);
      expect(model).toBeInstanceOf(host.stock.PreTrainedModel);
      expect(logits.dims).toEqual([1, 1, 40]);
      expect(worstError(logits.data, openReference(path).logits(idsOf(inputs)))).toBeLessThan(1e-3);
    },
  );

  test('padded prompts give what each gives alone, and padding is not sent', async () => {
    const { generate, engine } = await load();
    const options = { max_new_tokens: 3, min_new_tokens: 3 };
    const together = await generate(['ab', 'a longer one'], options);
    expect(engine.advances.map(({ length }) => length)).toEqual([2, 12, 1, 1, 1, 1]);
    expect(together).toEqual([await generate('ab', options), await generate('a longer one', options)]);
  });

  test("a chat gets the reference's reply, and only the template's opening is public", async () => {
    const { generate, engine } = await load();
    const chat = [{ role: 'user', content: 'hi' }];
    const ids = idsOf(generate.tokenizer('system:be kind\nuser:hi\nbot:'));
    const [{ generated_text }] = await generate(chat, { max_new_tokens: 1 });
    const reply = generate.tokenizer.decode(reference.greedy(ids, 1), { skip_special_tokens: true });
    expect(generated_text).toEqual([...chat, { role: 'assistant', content: reply }]);
    await generate([{ role: 'system', content: 'be kind to me' }, ...chat], { max_new_tokens: 1 });
    const seen = engine.prefixes.map((prefix) => generate.tokenizer.decode(prefix));
    expect(seen).toEqual(['<s>system:be kind\nuser:', '<s>system:']);
  });

  test('sampling varies, and top_p narrows it', async () => {
    const { generate } = await load();
    const draw = async (options) => {
      const all = await generate(Array(24).fill('ab'), {
        max_new_tokens: 1,
        do_sample: true,
        temperature: 50,
        ...options,
      });
      return new Set(all.map(([{ generated_text }]) => generated_text));
    };
    expect((await draw({})).size).toBeGreaterThan(3);
    expect([...(await draw({ top_p: 0.01 }))]).toEqual([
      (await generate('ab', { max_new_tokens: 1 }))[0].generated_text,
    ]);
  });

  test('streamers see each token, and generation stops when asked', async () => {
    const { generate, engine } = await loadDemo();
    const seen: unknown[] = [];
    if (host.old) await generate(PROMPT, { max_new_tokens: 2, callback_function: (beams) => seen.push(beams) });
    else {
      const stopping_criteria = new host.stock.InterruptableStoppingCriteria();
      const token_callback_function = (tokens) => seen.push(tokens) === 2 && stopping_criteria.interrupt();
      const options = { skip_prompt: true, token_callback_function, callback_function: () => {} };
      const streamer = new host.stock.TextStreamer(generate.tokenizer, options);
      await generate(PROMPT, { max_new_tokens: 9, streamer, stopping_criteria });
    }
    expect([seen.length, engine.advances.length]).toEqual([2, 2]);
  });

  test('a cache can be continued twice', async () => {
    const { generate } = await load();
    const encode = (text) => generate.tokenizer(text, { add_special_tokens: false });
    const first = await generate.model(encode('abc'));
    const past_key_values = first.past_key_values ?? { cache: first['present.encrypted'] };
    for (const more of ['de', 'x']) {
      const { logits } = await generate.model({ input_ids: encode(more).input_ids, past_key_values });
      expect(worstError(logits.data, reference.logits(idsOf(encode(`abc${more}`))))).toBeLessThan(1e-3);
    }
    const foreign = { ...encode('a'), past_key_values: { cache: encode('a').input_ids } };
    await expect(generate.model(foreign)).rejects.toThrow(/past_key_values/);
  });

  test('what does not fit the context is refused before the engine starts', async () => {
    const { generate, engine } = await load({ context: 8 });
    await expect(generate('far too long a prompt', { max_new_tokens: 1 })).rejects.toMatchObject({ code: 'TOO_LARGE' });
    await expect(generate('short', { max_new_tokens: 4 })).rejects.toThrow(/6 tokens and 4 new ones/);
    await expect(generate.model(generate.tokenizer('far too long'))).rejects.toMatchObject({ code: 'TOO_LARGE' });
    const outside = new host.stock.Tensor('int64', BigInt64Array.of(40n), [1, 1]);
    await expect(generate.model({ input_ids: outside })).rejects.toThrow(/from 0 to 39/);
    expect(engine.opened).toBe(0);
    // Without a number of tokens it runs to the end of the context.
    await generate('short', { eos_token_id: 99 });
    expect(engine.advances).toHaveLength(2);
    await expect(load({ context: 65 })).rejects.toThrow(/at most the 64 tokens/);
  });

  test('an abort and dispose() end a running step, and a failed step spoils no later one', async () => {
    const stop = new AbortController();
    const aborted = await load({ signal: stop.signal });
    aborted.engine.before = () => new Promise(() => stop.abort(new Error('enough')));
    await expect(aborted.generate('ab')).rejects.toThrow('enough');

    const { generate, engine } = await load();
    engine.before = () => Promise.reject(new Error('alarm'));
    await expect(generate('ab')).rejects.toThrow('alarm');
    engine.before = () => new Promise(() => generate.dispose());
    await expect(generate('ab')).rejects.toMatchObject({ code: 'CLOSED' });
    await generate.dispose();
    await expect(generate('ab')).rejects.toMatchObject({ code: 'CLOSED' });
    expect([engine.opened, engine.closed]).toEqual([1, 1]);
  });

  test('nothing else loads, so nothing runs in the clear by mistake', async () => {
    const { hooked } = await load();
    const code = 'UNSUPPORTED_MODEL';
    await expect(hooked.pipeline('feature-extraction', folder)).rejects.toMatchObject({ code });
    await expect(hooked.AutoModel.from_pretrained(folder)).rejects.toMatchObject({ code });
    await expect(hooked.pipeline('text-generation', 'some/model')).rejects.toThrow(/remote models are turned off/);
    await expect(load({ redis: 'redis://unused.invalid', simulate: false })).rejects.toThrow(/only compiled models/);
  });

  test('a model without a tokenizer takes token ids', async () => {
    const bare = writeRandomModel();
    rmSync(join(bare, 'tokenizer.json'));
    const { hooked, generate } = await load();
    const inputs = generate.tokenizer('abc');
    const { logits } = await (await hooked.AutoModelForCausalLM.from_pretrained(bare))(inputs);
    expect(worstError(logits.data, reference.logits(idsOf(inputs)))).toBeLessThan(1e-3);
    await expect(hooked.pipeline('text-generation', bare)).rejects.toThrow(/no tokenizer.json/);
  });
});

test('a model too large for the machine is refused before its weights are fetched', async () => {
  const [{ stock }] = HOSTS;
  const config = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
  const huge = JSON.stringify({ ...config, hidden_size: 2 ** 16, num_hidden_layers: 4096 });
  const fetched: string[] = [];
  const fetch = async (url: string) => (fetched.push(url), new Response(huge));
  const env = { ...stock.env, allowRemoteModels: true, remoteHost: 'https://hub.invalid/', fetch };
  await expect(loadGenerator({ stock: { ...stock, env } }, 'some/model')).rejects.toThrow(/machine is too small/);
  expect(fetched).toEqual(['https://hub.invalid/some/model/resolve/main/config.json']);
});

test('a chat template in a file of its own is found', async () => {
  const path = writeRandomModel();
  writeFileSync(join(path, 'chat_template.jinja'), CHAT_TEMPLATE);
  expect((await loadGenerator(HOSTS[0], path)).generate.tokenizer.chat_template).toBe(CHAT_TEMPLATE);
});
