import { describe, expect, it } from 'vitest';
import { ciphertextCount, packSlots, unpackSlots } from '../../attention/softmax/packing.js';
import { measureAccuracy, plainSoftmax } from '../../attention/softmax/reference.js';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { hetalCircuit } from '../../bench/hetal-circuit.js';
import { planHetal } from '../../bench/hetal-plan.js';
import { hetalBytes, runHetal } from '../../bench/hetal.js';
import { TOY, uniform } from '../he/kit.js';

const range = [-128, 0] as const;

/** Random rows after the ones that strain a maximum: all equal, one far ahead, and slopes of every steepness. */
function scoresOf(rows: number, dim: number) {
  const scores = uniform(rows * dim, 7, ...range);
  scores.fill(0, 0, dim).fill(-128, dim, 3 * dim);
  scores[2 * dim + 1] = 0;
  for (let row = 3; row < rows / 2; row++) {
    for (let place = 0; place < dim; place++) scores[row * dim + place] = Math.max(-128, -place * (row - 2));
  }
  return scores;
}

describe('the HETAL baseline', () => {
  it.each(['composite', 'smooth'] as const)('keeps 16 bits under the noise of n16, with the %s maximum', (name) => {
    const params = paramsNamed('n16');
    const [rows, dim] = [256, 256];
    const scores = scoresOf(rows, dim);
    const plan = planHetal(params, rows, dim, range, name);
    const ev = new Simulator(params);
    const inputs = Array.from({ length: ciphertextCount(params.slots, plan.layout) }, (_, item) => {
      const values = packSlots(params.slots, plan.layout, item, (index) => (scores[index] - plan.center) / plan.unit);
      return ev.encode(() => values, { level: plan.inputLevel, scale: params.scale }, 1);
    });
    const result = new Float64Array(scores.length);
    hetalCircuit(ev, plan, inputs).forEach((c, item) => unpackSlots(plan.layout, item, ev.decode(c)[0], result));
    expect(measureAccuracy(result, plainSoftmax(scores, dim), dim).worstBits).toBeGreaterThan(16);
  });

  it('computes a softmax on real ciphertexts', () => {
    const result = runHetal({ params: TOY, rows: 512, dim: 8, range, scores: scoresOf(512, 8), threads: 1 });
    expect(result.worstBits).toBeGreaterThan(16);
    // Two comparisons fit in a fresh ciphertext. The third, the maximum and the sum take a bootstrap each.
    expect(result.bootstraps).toBe(3);
  });

  it('knows beforehand that more ciphertexts take more memory', () => {
    const [few, many] = [128, 8192].map((rows) => hetalBytes(paramsNamed('n16'), { rows, dim: 256, range }));
    // Each of 63 more inputs has two polynomials of over 20 limbs.
    expect(many - few).toBeGreaterThan(63 * 2 * 20 * 8 * 2 ** 16);
  });

  it('refuses what it cannot compute', () => {
    const request = { params: TOY, rows: 8, dim: 256, range, scores: scoresOf(8, 256) };
    expect(() => runHetal({ ...request, rows: 7 })).toThrow(/powers of two/);
    expect(() => runHetal({ ...request, range: [-1024, 0] })).toThrow(/too rough/);
    expect(() => runHetal({ ...request, range: [-64, 0] })).toThrow(/in \[-64, 0\]/);
  });
});
