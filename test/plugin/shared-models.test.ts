import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { worstError } from '../compare.js';
import { hasSharedModels, HOSTS, loadGenerator, SHARED_MODELS, testService } from './support.js';

const cases = HOSTS.flatMap((host) => ['stories260K', 'stories260K-merged'].map((model) => ({ host, model })));

describe.for(cases)('$model on $host.name', ({ host, model }) => {
  it('gives the stock tokens and logits, with one call a layer and one a token', async ({ skip }) => {
    skip(!hasSharedModels, 'the models of ../shared are absent');
    const folder = join(SHARED_MODELS, model);
    const stock = await host.stock.pipeline('text-generation', folder, host.fp32);
    const { generate } = await loadGenerator(host, {}, testService(2 ** -20), folder);
    const settings = { max_new_tokens: 32, do_sample: false, add_special_tokens: true };

    const output = await generate('Once upon a time', settings);
    expect(output).toEqual(await stock('Once upon a time', settings));
    expect(output[0].generated_text).toContain(', there was a little girl named Lily.');
    expect(generate.encryption.stats).toEqual({ attentionCalls: 160, tokenCalls: 32, bootstraps: 384, widenings: 0 });

    const inputs = stock.tokenizer(output[0].generated_text);
    const [actual, expected] = [(await generate.model(inputs)).logits, (await stock.model(inputs)).logits];
    expect(worstError(actual.data, expected.data)).toBeLessThan(1e-3 * Math.max(...expected.data));
    await generate.dispose();
  });
});
