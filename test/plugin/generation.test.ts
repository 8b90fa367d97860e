import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { VOCABULARY_SOFTMAX } from '../../plugin/vocabulary.js';
import { HOSTS, loadGenerator, MODEL, testService } from './support.js';

const PROMPT = 'Once upon a time';
const GREEDY = { max_new_tokens: 8, do_sample: false, add_special_tokens: true };

describe.for(HOSTS)('generation on $name', (host) => {
  let stock, generate, service;
  beforeAll(async () => {
    stock = await host.stock.pipeline('text-generation', MODEL, host.fp32);
    // No noise, which could swap two nearly tied tokens and so change what a seed draws.
    ({ generate, service } = await loadGenerator(host, {}, testService()));
  });
  afterAll(() => generate.dispose());

  const tokenRequests = () => service.requests.filter(({ label }) => label === VOCABULARY_SOFTMAX);

  /** Runs with the host's source of randomness fixed. */
  async function seeded(pipe, settings) {
    let state = 5;
    if (!host.old) host.stock.random.seed(state);
    const spy = vi.spyOn(Math, 'random').mockImplementation(() => (state = (state * 48271) % 0x7fffffff) / 0x7fffffff);
    return pipe(PROMPT, { ...GREEDY, ...settings }).finally(() => spy.mockRestore());
  }

  it.for([
    {},
    { repetition_penalty: 1.8 },
    { no_repeat_ngram_size: 1 },
    { forced_eos_token_id: 2, min_new_tokens: 4 },
    { do_sample: true, temperature: 0.7, top_k: 20 },
    { do_sample: true, temperature: 1.5, top_k: 0, repetition_penalty: 1.2 },
    { num_beams: 3 },
  ])('gives the stock text with %j', async (settings) => {
    expect(await seeded(generate, settings)).toEqual(await seeded(stock, settings));
  });

  it('ends each row of a call at its own end token', async () => {
    const [prompts, settings] = [[PROMPT, 'The king said that he was'], { ...GREEDY, eos_token_id: 457 }];
    const [first] = await generate(prompts, settings);
    expect(first).toEqual([{ generated_text: `${PROMPT} after` }]);
  });

  it.for([{}, { do_sample: true }])('takes its token from the decrypted softmax with %j', async (settings) => {
    const { generate: rigged, service: liar } = await loadGenerator(host);
    liar.after = ({ label }, probabilities) => label === VOCABULARY_SOFTMAX && (probabilities.fill(0)[300] = 1);
    const [{ generated_text }] = await rigged(PROMPT, { ...GREEDY, ...settings, max_new_tokens: 2 });
    expect(generated_text).toBe(
      stock.tokenizer.decode([...stock.tokenizer.encode(PROMPT), 300, 300], { skip_special_tokens: true }),
    );
  });

  /** A caller's processor that adds to the logits of some tokens. */
  function biased(biases: Record<number, number>) {
    const add = (_ids, logits) => {
      for (const [token, bias] of Object.entries(biases)) logits.data[token] += bias;
      return logits;
    };
    return [add];
  }

  /** The older host's pipeline passes no processor on, so this calls the model. */
  function withProcessor(pipe, logits_processor) {
    return async (prompt, config) => {
      const inputs = pipe.tokenizer(prompt);
      if (host.old) return pipe.model.generate(inputs.input_ids, config, logits_processor);
      return (await pipe.model.generate({ ...inputs, ...config, logits_processor })).tolist();
    };
  }

  const everyToken = (bias) => Object.fromEntries(Array.from({ length: 512 }, (_, token) => [token, bias]));
  const SAMPLED = { do_sample: true, temperature: 0.6, top_k: 0 };

  describe.for([{}, SAMPLED, { ...SAMPLED, temperature: 2 }])('with a logits processor and %j', (settings) => {
    it.for<[string, (favourite: number) => Record<number, number>]>([
      ['a small bias', () => ({ 300: 6, 301: 7, 302: 5 })],
      ['-1000 on the likeliest token', (favourite) => ({ [favourite]: -1000 })],
      ['+150 on an improbable token', () => ({ 3: 150 })],
      ['+150 on several', () => ({ 3: 150, 4: 150, 5: 150 })],
      ['-6000 on all', () => everyToken(-6000)],
    ])('gives the stock tokens under %s, and sends what it would without', async ([, biasesFor]) => {
      const run = (pipe, biases) => seeded(withProcessor(pipe, biased(biases)), settings);
      const seen = () =>
        service.requests
          .splice(0)
          .map(({ scores, label, range }) => [label, range, scores.map((x) => Number(x === -Infinity))]);
      service.requests.length = 0;
      const plain = await run(generate, {});
      const unbiased = seen();
      const biases = biasesFor(Number(plain[0].at(-GREEDY.max_new_tokens)));
      const expected = await run(stock, biases);
      expect(await run(generate, biases)).toEqual(expected);
      expect(seen()).toEqual(unbiased);
    });
  });

  it.for([{}, SAMPLED])('gives the stock text when a penalty meets much repetition, with %j', async (settings) => {
    const repeating = (pipe) => (_, config) => pipe('the king and '.repeat(25), config);
    const penalized = { ...settings, repetition_penalty: 1.5 };
    expect(await seeded(repeating(generate), penalized)).toEqual(await seeded(repeating(stock), penalized));
  });

  it('applies top-p after decryption', async () => {
    expect(await seeded(generate, { do_sample: true, top_p: 1e-3 })).toEqual(await stock(PROMPT, GREEDY));
  });

  it('shows the worker no mask and no range that depends on the text', async () => {
    const settings = { ...GREEDY, do_sample: true, top_k: 3, top_p: 0.5, no_repeat_ngram_size: 1, temperature: 0.5 };
    service.requests.length = 0;
    await generate(PROMPT, settings);
    await generate('1 2 3 4', settings);
    expect(tokenRequests().some(({ scores }) => scores.includes(-Infinity))).toBe(false);
    expect(new Set(service.requests.map(({ label, range }) => `${label} ${range}`)).size).toBe(3);
    expect(new Set(tokenRequests().map(({ scores }) => Math.max(...scores))).size).toBeGreaterThan(1);
  });

  it('names the lowest temperature that fits', async () => {
    const error = { code: 'OUT_OF_RANGE', message: expect.stringMatching(/temperature of at least 0\.\d+/) };
    await expect(generate(PROMPT, { ...GREEDY, do_sample: true, temperature: 1e-4 })).rejects.toMatchObject(error);
  });

  it('gives the stock text for a padded batch', async () => {
    const prompts = ['A', 'The old man said that he would'];
    expect(await generate(prompts, GREEDY)).toEqual(await stock(prompts, GREEDY));
  });

  it('gives the stock answer to a chat', async () => {
    const template = '{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:';
    for (const pipe of [generate, stock]) pipe.tokenizer.chat_template = template;
    const chat = [{ role: 'user', content: 'Tell a story' }];
    expect(await generate(chat, GREEDY)).toEqual(await stock(chat, GREEDY));
  });

  it('streams what the stock host streams', async () => {
    const streamed = async (pipe) => {
      const pieces: string[] = [];
      const settings = host.old
        ? { callback_function: (beams) => pieces.push(String(beams[0].output_token_ids)) }
        : { streamer: new host.stock.TextStreamer(pipe.tokenizer, { callback_function: (text) => pieces.push(text) }) };
      await pipe(PROMPT, { ...GREEDY, ...settings });
      return pieces;
    };
    const pieces = await streamed(generate);
    expect(pieces.length).toBeGreaterThan(1);
    expect(pieces).toEqual(await streamed(stock));
  });

  it.skipIf(host.old)('stops when a stopping criterion says so', async () => {
    const stopping_criteria = new host.stock.InterruptableStoppingCriteria();
    stopping_criteria.interrupt();
    expect(await generate(PROMPT, { ...GREEDY, stopping_criteria })).toEqual(
      await stock(PROMPT, { ...GREEDY, max_new_tokens: 1 }),
    );
  });

  it('lets concurrent calls overlap at the service and keeps them apart', async () => {
    const calls = [PROMPT, 'The king', 'And then'].map((prompt, i) => [
      prompt,
      { ...GREEDY, repetition_penalty: 1 + i },
    ]);
    const { generate: shared, service: merging } = await loadGenerator(host, {}, testService());
    // Answers only when all three are waiting, so calls made one after another would hang.
    const waiting: (() => void)[] = [];
    merging.before = () =>
      new Promise<void>((resolve) => {
        if (waiting.push(resolve) === calls.length) waiting.splice(0).forEach((go) => go());
      });
    const results = await Promise.all(calls.map((call) => shared(...call)));
    expect(results).toEqual(await Promise.all(calls.map((call) => stock(...call))));
  });
});
