// What the alarm lets pass is right, on ciphertexts and in the simulator alike.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { plainSoftmax } from '../../attention/softmax/reference.js';
import { unwrapAll, wrap } from '../../client/ciphertext.js';
import { paramsNamed } from '../../he/params.js';
import { polynomialDepth, polynomialValue } from '../../he/polynomial/chebyshev.js';
import { Keyring } from '../../he/keys/keyring.js';
import { Simulator } from '../../he/simulator.js';
import { reachOf } from '../../tensor/circuit/checks.js';
import { fitPolynomial } from '../../tensor/lowering/fit.js';
import { worstError } from '../compare.js';
import { flipped } from '../he/damage.js';
import { TOY, uniform } from '../he/kit.js';
import { compileToy, toyParties } from './support.js';

const parties = toyParties();
const OUT_OF_RANGE = { code: 'OUT_OF_RANGE' };
const relu = (value: number) => Math.max(value, 0);

async function expectRefused(program, inputs) {
  expect(() => program.simulate(inputs)).toThrow(expect.objectContaining(OUT_OF_RANGE));
  await expect(parties.run(program, inputs)).rejects.toMatchObject(OUT_OF_RANGE);
}

describe('a check of one value, which fills all slots, does not wrap around to silence', () => {
  // In the samples x and y are close, so their difference can leave its range by far.
  const samples = [1, 2].map((difference) => ({ x: [1000, -1000], y: [1000 - difference, -1000] }));
  const apart = (difference: number) => ({ x: [difference, 0], y: [0, 0] });

  test('before a polynomial', async () => {
    const program = await compileToy((t, { x, y }) => t.apply(t.sum(t.subtract(x, y)), relu), samples);
    expect(await parties.run(program, apart(1.5))).toBeCloseTo(1.5, 3);
    // Modulo 1024, one in 400 of these would pass.
    for (const [i, difference] of uniform(1500, 1, -100, -0.5).entries()) {
      if (i < 100) await expectRefused(program, apart(difference));
      else expect(() => program.simulate(apart(difference))).toThrow(expect.objectContaining(OUT_OF_RANGE));
    }
  });

  test('before a bootstrap', async () => {
    const deep = (t, x, times = 30) => (times === 0 ? x : deep(t, t.multiply(x, -1), times - 1));
    const program = await compileToy((t, { x, y }) => deep(t, t.sum(t.subtract(x, y))), samples);
    expect(program.predicted.bootstraps).toBe(1);
    expect(await parties.run(program, apart(1.5))).toBeCloseTo(1.5, 3);
    // Around the value whose square, over the bound's, is 1024. The simulator wraps as ciphertexts do.
    for (let ratio = 31.75; ratio < 32.25; ratio += 1 / 128) {
      expect(() => program.simulate(apart(1.7 * 2 * ratio))).toThrow(expect.objectContaining(OUT_OF_RANGE));
    }
    await expectRefused(program, apart(1.7 * 2 * 32));
  });
});

test.each([
  ['the scores', 16, 16],
  ['an earlier value', 26, 8],
])('rows with two likely places ring no alarm after a bootstrap of %s', async (_, levels, top) => {
  const deep = (t, x, times) => (times === 0 ? x : deep(t, t.multiply(x, -1), times - 1));
  const peaked = (row: number) => [0, 1, 2, 3].map((j) => (j === row % 4 ? top : (-top * ((row + j) % 3)) / 2));
  const rows = [0, 1, 2, 3, 4, 5, 6, 7];
  const program = await compileToy((t, { x }) => t.softmax(deep(t, x, levels)), [{ x: rows.map(peaked) }], {
    bits: 15,
  });
  const x = rows.map((row) => [top, top - row / 64, 0, -top / 2]);
  expect(worstError(program.simulate({ x }).flat(), plainSoftmax(x.flat(), 4))).toBeLessThan(2 ** -12);
});

test('the simulator wraps around as a ciphertext does: equal slots together, and unlike ones into noise', async () => {
  const params = paramsNamed(TOY);
  const keyring = await Keyring.open(parties.options, 'create');
  const simulator = new Simulator(params, { overflow: 'wrap' });
  const target = { level: 0, scale: 2 ** 40 };
  for (const values of [Float64Array.of(3072.25), Float64Array.of(5000, -70, 900, 12345)]) {
    const real = keyring.decryptor.decrypt(keyring.encryptor.encrypt(values, target));
    const [simulated] = simulator.decode(simulator.encode(() => values, target, 1));
    expect(Math.abs(real[0] - values[0])).toBeGreaterThan(100);
    expect([...simulated.subarray(0, 4)]).toEqual([...real.subarray(0, 4)].map((value) => expect.closeTo(value, 4)));
  }
  keyring.close();
});

describe('a fit holds on all that the alarm lets pass', () => {
  test('one value just outside its range does not hide among 8192', async () => {
    const floor = (value: number) => Math.max(value, 1.28);
    const samples = [
      { x: uniform(8192, 1, 1, 2).with(0, 1).with(1, 2), y: uniform(8192, 2, 1, 2).with(0, 1).with(1, 2) },
    ];
    const program = await compileToy((t, { x, y }) => t.apply(t.add(x, y), floor), samples, {
      ranges: { x: [0, 3], y: [0, 3], 'add 1': [1.3, 4.7] },
    });
    const withSum = (sum: number) => ({ x: samples[0].x.with(5, sum / 2), y: samples[0].y.with(5, sum / 2) });
    expect((await parties.run(program, withSum(1.3)))[5]).toBeCloseTo(1.3, 3);
    for (const sum of [1.1, 1.25, 1.275]) await expectRefused(program, withSum(sum));
  });

  test('a corner at the very end of a declared range is right or refused on both sides', async () => {
    const program = await compileToy((t, { x, y }) => t.apply(t.subtract(x, y), relu), [{ x: [1], y: [0] }], {
      ranges: { x: [-2, 2], y: [-2, 2], 'subtract 1': [0, 1] },
    });
    expect((await parties.run(program, { x: [0], y: [0] }))[0]).toBeCloseTo(0, 3);
    for (const value of [-(2 ** -16), -(2 ** -12), -(2 ** -9), -(2 ** -6)]) {
      const outcome = await parties.run(program, { x: [value], y: [0] }).catch(({ code }) => code);
      if (outcome !== 'OUT_OF_RANGE') expect(Math.abs(outcome[0])).toBeLessThan(2 ** -10);
    }
  });

  test("a bootstrap's sine keeps the bits that were asked for, up to where its alarm rings", async () => {
    const deep = (t, x, times = 30) => (times === 0 ? x : deep(t, t.multiply(x, -1), times - 1));
    const y = uniform(8192, 1, -20, 20);
    const differences = uniform(8192, 2, -2.9, 2.9);
    const samples = [{ x: y.map((value, i) => value + differences[i]), y }];
    const program = await compileToy((t, { x, y }) => deep(t, t.subtract(x, y)), samples, { bits: 13 });
    const apart = (difference: number) => ({ x: y.with(0, difference), y: y.with(0, 0) });
    // Over twice the bound, which three quiet ciphertexts hide.
    expect(Math.abs(program.simulate(apart(10.5))[0] / 10.5 - 1)).toBeLessThan(2 ** -13);
    expect(() => program.simulate(apart(13))).toThrow(expect.objectContaining(OUT_OF_RANGE));
  });

  test('whatever the function and its interval', () => {
    const functions = [Math.tanh, Math.exp, (x: number) => x / (1 + Math.exp(-x)), (x: number) => Math.sin(3 * x)];
    const number = (min: number, max: number) => fc.double({ min, max, noNaN: true });
    fc.assert(
      fc.property(fc.constantFrom(...functions), number(-3, 3), number(0.01, 4), (f, middle, radius) => {
        const coefficients = fitPolynomial({ f }, [middle - radius, middle + radius], 2 ** -10)!;
        const reach = reachOf(polynomialDepth(coefficients.length - 1));
        for (const side of [-reach, reach]) {
          const error = polynomialValue(coefficients, 2 * side) - f(middle + side * radius);
          expect(Math.abs(error)).toBeLessThan(1.001 * 2 ** -10);
        }
      }),
    );
  });
});

test('a flipped bit in any ciphertext of a result is damage, and no reason for other samples', async () => {
  const x = uniform(8, 1, -2, 2);
  const program = await compileToy((t, { x }) => t.softmax(t.apply(x, Math.tanh)), [{ x }]);
  const { client, evaluator } = parties;
  await client.makeKeys(program);
  const output = await evaluator.run(program, client.encryptInputs(program, { x }));
  const keyring = await Keyring.open(parties.options, 'create');
  expect(output.length).toBeGreaterThan(3);
  for (const [i, packed] of unwrapAll(keyring.owner, output).entries()) {
    const damaged = output.with(i, wrap(keyring.owner, flipped(packed)));
    const error = { code: 'BAD_RESULT', message: expect.not.stringMatching(/Compile|samples/) };
    expect(() => client.decryptOutput(program, damaged)).toThrow(expect.objectContaining(error));
  }
  keyring.close();
});
