// What every host must answer as Python does.
import { expect, test } from 'vitest';
import { bert, loadEncoder, meanOf, near, PYTHON, unitOf } from './encoder-support.js';

const { texts, pairs } = PYTHON;

export function encoderCases(host: { stock: any }) {
  test("a bare vocab.txt gives Python's tokens, and a cut pair keeps both texts and the last separator", async () => {
    const { pipe, hooked } = await loadEncoder(host, 'text-classification', bert('one-label'));
    const alone = await hooked.AutoTokenizer.from_pretrained(bert('bare'));
    expect(alone(texts, { return_tensor: false }).input_ids).toEqual(PYTHON.ids);
    const cut = ([text, text_pair]) => pipe.tokenizer(text, { text_pair, truncation: true, return_tensor: false });
    expect(pairs.map(cut)).toEqual(PYTHON.pairTokens);
  });

  test("feature-extraction gives Python's states, and leaves pooling to the worker", async () => {
    const { pipe, engine } = await loadEncoder(host, 'feature-extraction', bert('bare'));
    expect((await pipe(texts[1])).tolist()).toEqual(near([PYTHON.states[1]]));
    const means = await pipe(texts, { pooling: 'mean', normalize: true });
    expect(means).toBeInstanceOf(host.stock.Tensor);
    expect(means.tolist()).toEqual(near(PYTHON.states.map((rows) => unitOf(meanOf(rows)))));
    expect((await pipe(texts, { pooling: 'cls' })).tolist()).toEqual(near(PYTHON.states.map(([first]) => first)));
    expect(engine.calls.map(({ pooling }) => pooling)).toEqual(['none', 'mean', 'cls']);

    const bits = await pipe(texts[0], { pooling: 'cls', quantize: true, precision: 'ubinary' });
    const signs = PYTHON.states[0][0].map((value) => Number(value > 0)).join('');
    expect([...bits.data]).toEqual([signs.slice(0, 8), signs.slice(8)].map((byte) => parseInt(byte, 2)));
    const [, padded] = (await pipe([texts[0], ''], { normalize: true })).tolist();
    expect(padded.slice(0, 3)).toEqual(near([...PYTHON.states[2].map(unitOf), Array(16).fill(0)]));
  });

  test("text-classification gives Python's scores, in the shapes of the hosts", async () => {
    const { pipe } = await loadEncoder(host, 'sentiment-analysis', bert('labels'));
    expect(await pipe(texts, { top_k: null })).toEqual(near(PYTHON.labels));
    expect(await pipe(texts)).toEqual(near(PYTHON.labels.map(([best]) => best)));
    expect(await pipe(texts[0], { topk: 2 })).toEqual(near(PYTHON.labels[0].slice(0, 2)));
  });

  test('a pair has two token types, and one label gets a sigmoid or its logit', async () => {
    const { pipe, warnings } = await loadEncoder(host, 'text-classification', bert('one-label'));
    expect(await pipe(pairs.map(([text, text_pair]) => ({ text, text_pair })))).toEqual(near(PYTHON.ranks));
    expect(warnings).toEqual([expect.stringContaining('first 32 tokens')]);
    const logits = PYTHON.ranks.map(({ score }) => Math.log(score / (1 - score)));
    const [raw] = await pipe(pairs[0][0], { text_pair: pairs[0][1], function_to_apply: 'none' });
    expect(raw.score).toBeCloseTo(logits[0], 3);
    const [firsts, text_pair] = [0, 1].map((side) => pairs.map((pair) => pair[side]));
    const output = await pipe.model(pipe.tokenizer(firsts, { text_pair, padding: true, truncation: true }));
    expect(output.logits.tolist()).toEqual(near(logits.map((logit) => [logit])));
  });

  test("token-classification gives Python's entities, with their places, by every strategy", async () => {
    const { pipe } = await loadEncoder(host, 'ner', bert('entities'));
    for (const [aggregation_strategy, lists] of Object.entries<any>(PYTHON.entities)) {
      // Python counts code points.
      const expected = lists.map((entities, i) => {
        const place = (count) => [...texts[i]].slice(0, count).join('').length;
        return entities.map((entity) => ({ ...entity, start: place(entity.start), end: place(entity.end) }));
      });
      expect(await pipe(texts, { aggregation_strategy }), aggregation_strategy).toEqual(near(expected));
    }
    expect(await pipe(texts[0], { ignore_labels: [] })).toHaveLength(PYTHON.ids[0].length - 2);
  });
}
