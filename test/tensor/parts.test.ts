// A product that reads a polynomial's parts takes no level after it.
import { expect, test } from 'vitest';
import { polynomialDepth, polynomialValue } from '../../he/polynomial/chebyshev.js';
import { evaluateParts, joinParts, splitsOf } from '../../he/polynomial/parts.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { SILU } from '../../models/blocks/activations.js';
import { runCircuit } from '../../tensor/circuit/run.js';
import { rings } from '../../tensor/circuit/verdict.js';
import { constantOf } from '../../tensor/constant.js';
import { Lowering } from '../../tensor/lowering/lowering.js';
import { pack, unpack } from '../../tensor/packing/layout.js';
import { worstBits } from '../compare.js';
import { openKit, uniform } from '../he/kit.js';

const { ev, params, encrypt, decrypt } = openKit();
const LOG_SLOTS = params.logDegree - 1;

test('only a degree that is short of its depth has room for a factor', () => {
  expect([3, 5, 7, 8, 11, 13, 15, 47, 55, 59, 60, 63].map(splitsOf)).toEqual([0, 1, 0, 1, 1, 2, 0, 1, 2, 3, 0, 0]);
});

test.each([5, 8, 13, 29, 47])('the parts of degree %i give the polynomial and its product at one level', (degree) => {
  const coefficients = [...uniform(degree + 1, degree)].map((c, k) => c / (1 + k) ** 2);
  const [u, m] = [uniform(64, 1, -2, 2), uniform(64, 2)];
  const parts = evaluateParts(ev, encrypt(u, 1 + polynomialDepth(degree)), coefficients, { level: 1, scale: 2 ** 40 });
  const factor = encrypt(m, 2 + splitsOf(degree));
  const [alone, times] = [undefined, factor].map((given) => {
    const { sum, pending } = joinParts(ev, parts, 1, given);
    return ev.rescaledSum(sum, pending);
  });
  expect([alone.level, times.level]).toEqual([1, 1]);
  const expected = (slot) => polynomialValue(coefficients, u[slot % 64]);
  expect(worstBits(decrypt(alone), expected)).toBeGreaterThan(19);
  expect(worstBits(decrypt(times), (slot) => m[slot % 64] * expected(slot))).toBeGreaterThan(19);
});

/** W · (silu(gate) · up) of 200 values, which come at levels that leave none to spare. */
function gatedProduct() {
  const ranges = { gate: [[-4, 4]], up: [[-1, 1]], silu: [[-1, 4]], hidden: [[-4, 4]], y: [[-60, 60]] };
  const lowering = new Lowering(params, ranges, { functions: 10, roots: 10, softmax: 10 }, true);
  const [gate, up] = ['gate', 'up'].map((key) => lowering.input({ key, shape: [200], level: 7 }));
  const hidden = lowering.multiply('hidden', lowering.apply('silu', gate, SILU), up);
  const weights = uniform(130 * 200, 3, -0.1, 0.1);
  const y = lowering.matmul('y', hidden, constantOf([130, 200], weights), 1);
  lowering.revise((step) => ({ ...step, transient: true, refreshable: false }));
  const circuit = lowering.finish([{ value: y, level: 1 }], 'one');
  const run = (values: Float64Array[], steps = circuit.steps) => {
    const load = (i) => [
      encrypt(
        pack(LOG_SLOTS, gate, 0, (at) => values[i][at]),
        7,
        steps[i].scale,
      ),
    ];
    const { outputs, alarms } = runCircuit(ev, { ...circuit, steps }, load, UNOBSERVED);
    return { y: unpack(LOG_SLOTS, y, [decrypt(outputs[0][0])]), rang: alarms.map(decrypt).some(rings) };
  };
  return { steps: circuit.steps, weights, run };
}

test('a gated product and the spreading of its result take no level, and the gate is still checked', () => {
  const { steps, weights, run } = gatedProduct();
  expect(steps.find(({ kind }) => kind === 'polynomial')).toMatchObject({ level: 2, parts: 'only' });
  const [gate, up] = [uniform(200, 1, -4, 4), uniform(200, 2)];
  const expected = (row) => gate.reduce((sum, x, i) => sum + SILU.f(x) * up[i] * weights[row * 200 + i], 0);
  const { y, rang } = run([gate, up]);
  expect(worstBits(y, expected)).toBeGreaterThan(9);
  expect(rang).toBe(false);
  expect(run([gate.with(7, 7.2), up]).rang).toBe(true);
});

test('levels that read parts which were not made, or a result which was not, are refused', () => {
  const { steps, run } = gatedProduct();
  const values = [uniform(200, 1), uniform(200, 2)];
  const without = (field) => steps.map((step) => ({ ...step, [field]: undefined }));
  expect(() => run(values, without('parts'))).toThrow(/no parts/);
  expect(() => run(values, without('joins'))).toThrow(/No copy/);
});
