import { describe, expect, it } from 'vitest';
import { roundToGrid } from '../../he/grid.js';
import { SoftmaxGate } from '../../plugin/softmax/gate.js';
import { TokenSoftmax } from '../../plugin/softmax/tokens.js';
import { testService } from './support.js';

async function decrypted(values: ArrayLike<number>, config = {}, noise = 2 ** -18) {
  const gate = new SoftmaxGate(testService(noise), { widen: false });
  const softmax = new TokenSoftmax(gate, { label: 'tokens', range: { width: 64, shifts: [-10] } });
  const step = { logits: Float32Array.from(values), vocabulary: values.length, temperature: 1, config };
  return [...(await softmax.logProbabilities(step))].map(Math.exp);
}

describe('the vocabulary softmax', () => {
  it('gives no chance to noise over a large vocabulary', async () => {
    const logits = new Float32Array(50_000).fill(-60);
    [logits[7], logits[9]] = [-20, -21];
    const probabilities = await decrypted(logits, { do_sample: true });
    expect(probabilities.flatMap((p, token) => (p === 0 ? [] : [token]))).toEqual([7, 9]);
    expect(probabilities[7]).toBeCloseTo(1 / (1 + Math.exp(-1)), 4);
  });

  it('keeps the order of the rest when the likeliest token is banned', async () => {
    const probabilities = await decrypted([-Infinity, -61, -60, -62]);
    expect(probabilities[0]).toBe(0);
    expect(probabilities[2]).toBeCloseTo(1 / (1 + Math.exp(-1) + Math.exp(-2)), 4);
  });

  it('takes a forced token whose logit is outside the range', async () => {
    expect((await decrypted([-Infinity, 0, -Infinity])).map(Math.round)).toEqual([0, 1, 0]);
  });

  it('weighs a token that a processor lifted out of the range, whose decrypted probability is 0', async () => {
    const [service, warnings] = [testService(), [] as unknown[]];
    service.after = (_, probabilities) =>
      probabilities.set(probabilities.map((p) => Math.round(p * 2 ** 24) / 2 ** 24));
    const gate = new SoftmaxGate(service, { widen: false, onProgress: (event) => warnings.push(event) });
    const softmax = new TokenSoftmax(gate, { label: 'tokens', range: { width: 64, shifts: [-10] } });
    const original = [-11, -70, -12, -70];
    const run = (...logits) =>
      softmax.logProbabilities({
        logits: Float32Array.from(logits),
        original,
        vocabulary: 4,
        temperature: 2,
        config: {},
      });
    const logs = await run(-11, -9, -12, -1070);
    [-1, 0, -1.5, -530.5].forEach((expected, i) => expect(logs[i] - logs[1]).toBeCloseTo(expected, 4));
    expect([...(await run(-11, Infinity, -12, -70))].map(Number.isFinite)).toEqual([false, true, false, false]);
    expect(warnings).toEqual([{ status: 'warning', message: expect.stringContaining('weighed on the client') }]);
    original[0] = -9;
    await expect(run(-9, -70, -12, -70)).rejects.toMatchObject({ code: 'OUT_OF_RANGE' });
  });

  it('keeps the fewest of the top k tokens that reach top-p', async () => {
    const logits = [0.15, 0.4, 0.2, 0.25].map((p) => Math.log(p) - 20);
    const kept = async (config) => (await decrypted(logits, { do_sample: true, ...config })).map((p) => p > 0);
    expect(await kept({ top_p: 0.7 })).toEqual([false, true, true, true]);
    expect(await kept({ top_p: 0.7, top_k: 3 })).toEqual([false, true, false, true]);
  });
});

it('loses little of a long tail to rounding, and still weighs a token that a bias lifts out of it', async () => {
  const service = testService(2 ** -30);
  service.after = (_, probabilities) => roundToGrid(probabilities, 2 ** -24);
  const site = { label: 'tokens', range: { width: 64, shifts: [0] } };
  const softmax = new TokenSoftmax(new SoftmaxGate(service, { widen: false, onProgress: () => {} }), site);
  const original = Float32Array.from({ length: 50_000 }, (_, token) => (token === 0 ? -1 : -19));
  const weights = async (logits) => {
    const step = { logits, original, vocabulary: logits.length, temperature: 1, config: { do_sample: true } };
    return (await softmax.logProbabilities(step)).map(Math.exp);
  };
  const plain = await weights(original);
  expect([plain[0], plain[1]]).toEqual([expect.closeTo(1 / (1 + 49_999 * Math.exp(-18)), 6), 0]);
  const biased = await weights(original.map((logit, token) => (token === 5 ? logit + 20 : logit)));
  expect(biased[5] / biased[0]).toBeCloseTo(Math.exp(2), 4);
});
