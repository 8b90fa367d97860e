import { afterAll, describe, expect, test } from 'vitest';
import { CkksEvaluator } from '../../he/ckks-evaluator.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { keyName } from '../../he/keys/key-id.js';
import { planBlocks } from '../../he/linear/block-plan.js';
import { diagonalOf } from '../../he/linear/entries.js';
import { MatrixCache } from '../../he/linear/matrix-cache.js';
import { loadAddon } from '../../he/ring/addon.js';
import { Ring } from '../../he/ring/ring.js';
import { weigh } from '../../he/ring/weighing.js';
import { Simulator } from '../../he/simulator.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { worstBits } from '../compare.js';
import { openKit, TOY, uniform } from './kit.js';

const { params, ring, holder, lookup, encrypt, decrypt } = openKit(TOY, { device: 'cpu', threads: 2 });
const { slots, scale } = params;
afterAll(() => ring.close());

const INPUT = { level: 2, scale };
const TARGET = { level: 1, scale };
const WIDTH = 24;
const range = (count: number, first = 0, step = 1) => Array.from({ length: count }, (_, i) => first + i * step);
const at = (values, index: number) => values[index & (values.length - 1)];

let seed = 0;
/** Slots in runs of `run` share an index, and some have none. */
function weights(offsets: number[], { period = slots, run = 1, rowBits = 0, complex = true, floats = false } = {}) {
  const table = () => Int32Array.from(uniform(period / run, ++seed), (u) => Math.floor((u + 0.8) * 13));
  const spread = (indices) => Int32Array.from({ length: period }, (_, i) => Math.max(-1, indices[Math.floor(i / run)]));
  const numbers = uniform(WIDTH * WIDTH, ++seed);
  const of = { rule: 'given', values: floats ? Float32Array.from(numbers) : numbers };
  const tensor = floats ? { rule: 'gained', of, gains: { rule: 'given', values: uniform(WIDTH, ++seed) } } : of;
  const entries = { rule: 'weights', tensor, width: WIDTH, inputs: spread(table()), outputs: spread(table()), rowBits };
  return { period, offsets, complex, entries };
}

/** The same entries in a form that is encoded one diagonal at a time. */
function listed(matrix) {
  const diagonals = matrix.offsets.map((offset) => diagonalOf(matrix, offset).re);
  return { ...matrix, entries: { rule: 'listed', diagonals } };
}

function plainProduct({ matrices, stages = [] }, inputs) {
  const out = new Float64Array(slots);
  matrices.map(listed).forEach(({ offsets, entries }, input) => {
    offsets.forEach((offset, k) => {
      for (let i = 0; i < slots; i++) out[i] += at(entries.diagonals[k], i) * at(inputs[input], i + offset);
    });
  });
  return stages.reduce((y, stage) => y.map((_, i) => stage.reduce((sum, steps) => sum + at(y, i + steps), 0)), out);
}

const row = (matrices, rest = {}) => ({ matrices, target: TARGET, ...rest });

const PRODUCTS = {
  'one diagonal': () => [row([weights([0])])],
  'paired diagonals of floats with gains': () => [row([weights(range(64), { floats: true })])],
  'an odd count of pairs that run both ways': () => [row([weights(range(71, -60, 2), { rowBits: ~255 })])],
  'diagonals too uneven to pair': () => [row([weights([...range(40), 51])])],
  'weights that must stay real': () => [row([weights(range(37, -5), { complex: false })])],
  'short diagonals of several periods': () => [row([8, 512].map((period) => weights(range(48), { period })))],
  'diagonals half as long as the slots': () => [row([weights(range(32), { period: slots / 2 })])],
  'rows side by side, in blocks': () =>
    range(3).map(() => row(range(2).map(() => weights(range(32, 0, 16), { run: 16 })))),
  'outputs with offsets, levels, scales and stages of their own': () => [
    row([weights(range(40, -8))], { stages: [[0, 64]] }),
    row([weights(range(16))], { stages: [[0, 64, 128, 192]], target: { level: 0, scale: scale / 300 } }),
  ],
  'coefficients above the primes': () => [row([weights(range(32))], { target: { level: 1, scale: scale * 2 ** 13 } })],
};

const evaluator = (keys = lookup) => new CkksEvaluator(ring, keys, new MatrixCache(ring));

describe.for(Object.keys(PRODUCTS))('a product of blocks with %s', (name) => {
  const rows = PRODUCTS[name]();
  const values = rows[0].matrices.map((_, i) => uniform(slots, i + 1));
  const inputs = values.map((x) => encrypt(x, INPUT.level));

  test('equals the plain one, on CKKS and on the simulator', () => {
    const simulator = new Simulator(params);
    const simulated = simulator.multiplyBlocks(
      rows,
      values.map((x) => simulator.encode(() => x, INPUT, 1)),
    );
    evaluator()
      .multiplyBlocks(rows, inputs)
      .forEach((c, i) => {
        expect(c).toMatchObject(rows[i].target);
        const results = [decrypt(c), simulator.decode(simulated[i])[0]];
        for (const result of results) expect(worstBits(result, plainProduct(rows[i], values))).toBeGreaterThan(26);
      });
  });

  test('has the bits of plaintexts that are encoded apart, and the keys of its dry run', () => {
    const used = new Set();
    const fused = evaluator((id) => (used.add(keyName(id)), lookup(id))).multiplyBlocks(rows, inputs);
    const apart = evaluator().multiplyBlocks(
      rows.map((each) => ({ ...each, matrices: each.matrices.map(listed) })),
      inputs,
    );
    expect(worstBits(decrypt(fused[0]), decrypt(apart[0]))).toBe(Infinity);
    const dry = dryRunSteps(params, (ev, stack) =>
      ev.multiplyBlocks(
        rows,
        inputs.map(() => stack(INPUT, 1)),
      ),
    );
    expect(new Set(dry.keys.map(keyName))).toEqual(used);
  });
});

test('matrices that stay encoded share their baby steps, and each meets its own level and scale', () => {
  const kept = (offsets, target, stages?) =>
    row([{ ...weights(offsets, { period: 64 }), name: `kept ${seed}`, maxBabySteps: 8 }], { target, stages });
  const rows = [
    kept(range(32), { level: 2, scale: scale / 5 }, [[0, 32]]),
    kept(range(32), { level: 4, scale }),
    kept(range(48, -16), { level: 3, scale }),
    kept(range(32), { level: 0, scale: scale / 64 }),
    kept(range(8, 0, 2), { level: 4, scale }),
  ];
  const x = uniform(slots, 1);
  evaluator()
    .multiplyBlocks(rows, [encrypt(x, 6)])
    .forEach((c, i) => {
      expect(c).toMatchObject(rows[i].target);
      expect(worstBits(decrypt(c), plainProduct(rows[i], [x]))).toBeGreaterThan(26);
    });
  const keyLimbs = (some) =>
    dryRunSteps(params, (ev, stack) => ev.multiplyBlocks(some, [stack({ level: 6, scale }, 1)])).work.keyLimbs;
  expect(keyLimbs(rows.slice(1, 3))).toBeLessThan(0.8 * (keyLimbs([rows[1]]) + keyLimbs([rows[2]])));
});

test('each item of a stack gets the product', () => {
  const rows = PRODUCTS['paired diagonals of floats with gains']();
  const items = [1, 2].map((item) => uniform(slots, item));
  const stack = upload(
    ring,
    items.map((x) => holder.encrypt(x, INPUT)),
  );
  download(ring, evaluator().multiplyBlocks(rows, [stack])[0]).forEach((c, i) => {
    expect(worstBits(holder.decrypt(c), plainProduct(rows[0], [items[i]]))).toBeGreaterThan(26);
  });
});

test('diagonals are paired only where that is allowed and pays', () => {
  const shiftOf = (matrix) => planBlocks(slots, [[matrix]], 1).shift;
  expect(shiftOf(weights(range(64, 0, 4)))).toBe(4);
  expect(shiftOf(weights(range(2)))).toBeUndefined();
  expect(shiftOf(weights(range(64), { complex: false }))).toBeUndefined();
});

test('outputs share the rotations of their input, and those need few keys', () => {
  const dry = (outputs: number) =>
    dryRunSteps(params, (ev, stack) =>
      ev.multiplyBlocks(
        range(outputs).map(() => row([weights(range(512))])),
        [stack(INPUT, 1)],
      ),
    );
  expect(dry(3).work.keyLimbs).toBeLessThan(2 * dry(1).work.keyLimbs);
  // Three for each two bits of an offset, and the conjugation.
  expect(dry(3).keys.length).toBeLessThanOrEqual(1.5 * Math.log2(512) + 1);
});

describe('the fused product', () => {
  const { entries, period } = weights([0]);
  const source = { ...entries, values: entries.tensor.values, period, scale };
  const term = { result: 0, input: 0, source: 0, rotation: -3, real: 5, imaginary: 6 };
  const run = (on: Ring, changes = {}, own = {}) => {
    const input = on.lift({ limbs: 2, special: 0 }, () => uniform(params.degree, 1).map((u) => u * scale));
    const request = { limbs: 2, results: 1, inputs: [input], period, terms: Array(20).fill(term) };
    const [out] = weigh(on, { ...request, sources: () => [{ ...source, ...own }], ...changes });
    return on.native!.coefficients(out.handle);
  };

  test.for(loadAddon().kernelPaths())('has the same bits on the path %s', (kernels) => {
    const other = Ring.open(params, { device: 'cpu', threads: 1, kernels });
    expect(run(other)).toEqual(run(ring));
    other.close();
  });

  test.for([
    ['a result has no term', { results: 2 }, {}],
    ['no such item', { terms: [{ ...term, input: 1 }] }, {}],
    ['no such item', { terms: [{ ...term, source: -1 }] }, {}],
    ['lacks a prime', { limbs: 3 }, {}],
    ['wrong indices', {}, { inputs: new Int32Array(3) }],
    ['wrong length', {}, { period: 2 * slots }],
    ['lacks its gain', {}, { gains: new Float64Array(1) }],
    ['too large', {}, { scale: 2 ** 75 }],
    ['too large', {}, { scale: NaN }],
  ] as const)('refuses a call with "%s"', ([message, changes, own]) => {
    expect(() => run(ring, changes, own)).toThrow(message);
  });
});
