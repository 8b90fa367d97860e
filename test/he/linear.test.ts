import fc from 'fast-check';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { CkksEvaluator } from '../../he/ckks-evaluator.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { keyName } from '../../he/keys/key-id.js';
import { diagonalBytes } from '../../he/linear/encode.js';
import { MatrixCache } from '../../he/linear/matrix-cache.js';
import { scheduleOf, signedPowers } from '../../he/linear/matrix.js';
import { Ring } from '../../he/ring/ring.js';
import { Simulator } from '../../he/simulator.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { worstBits } from '../compare.js';
import { openKit, TOY, uniform } from './kit.js';

const { params, ring, holder, lookup, encrypt, decrypt } = openKit(TOY, { device: 'cpu', threads: 1 });
const { slots, scale } = params;
const simulator = new Simulator(params);
afterAll(() => ring.close());

const LEVEL = 2;
const TARGET = { level: LEVEL - 1, scale };
const range = (count: number, first = 0, step = 1) => Array.from({ length: count }, (_, i) => first + i * step);
const at = (values, index: number) => values[((index % values.length) + values.length) % values.length];

let made = 0;
function randomMatrix(offsets: number[], period = slots, maxBabySteps?: number) {
  const seed = 10_000 * ++made;
  const entries = { rule: 'listed', diagonals: offsets.map((_, i) => uniform(period, seed + i)) };
  return { name: `random-${seed}`, period, offsets, maxBabySteps, entries };
}

/** The result is called whenever a diagonal is read. */
function watchDiagonals({ entries }) {
  const read = vi.fn().mockReturnValue(entries.diagonals);
  Object.defineProperty(entries, 'diagonals', { get: read });
  return read;
}

/** Straight from the definition, with no baby steps and no use of periods. */
function plainProduct(terms, stages: number[][] = []) {
  const out = new Float64Array(slots);
  for (const [matrix, x] of terms) {
    for (const offset of matrix.offsets) {
      const re = matrix.entries.diagonals[matrix.offsets.indexOf(offset)];
      for (let i = 0; i < slots; i++) out[i] += at(re, i) * at(x, i + offset);
    }
  }
  return stages.reduce((y, stage) => y.map((_, i) => stage.reduce((sum, steps) => sum + at(y, i + steps), 0)), out);
}

/** Each term is a matrix with the items of a stack. Both evaluators must agree with the plain product. */
function expectProduct(terms, { stages = [], target = TARGET, input = { level: LEVEL, scale }, budget = 0 } = {}) {
  const ev = new CkksEvaluator(ring, lookup, new MatrixCache(ring, budget));
  const product = (on, load) =>
    on.multiplyMatrices(
      terms.map(([matrix, ...items]) => [matrix, load(items)]),
      target,
      stages,
    );
  const simulated = product(simulator, (items) => simulator.encode((i) => items[i], input, items.length));
  const real = product(ev, (items) =>
    upload(
      ring,
      items.map((x) => holder.encrypt(x, input)),
    ),
  );
  const count = Math.max(...terms.map((term) => term.length - 1));
  for (const result of [real, simulated]) expect(result).toMatchObject({ ...target, count });
  for (const items of [download(ring, real).map((c) => holder.decrypt(c)), simulator.decode(simulated)]) {
    items.forEach((values, item) => {
      const expected = plainProduct(
        terms.map(([matrix, ...xs]) => [matrix, at(xs, item)]),
        stages,
      );
      expect(worstBits(values, expected)).toBeGreaterThan(26);
    });
  }
}

const SHAPES = {
  'the main diagonal alone': () => randomMatrix([0]),
  'one diagonal off the main one': () => randomMatrix([-5]),
  'a band around the main diagonal': () => randomMatrix(range(21, -10)),
  'evenly spaced diagonals': () => randomMatrix(range(9, 24, 8)),
  'diagonals far apart': () => randomMatrix([1 - slots, -700, 0, 3, slots / 2, slots - 2]),
  'a dense 64 × 64 matrix': () => randomMatrix(range(64), 64),
  'constant diagonals': () => randomMatrix([-1, 0, 1], 1),
  'the longest period that is stored short': () => randomMatrix([0, 1, 7], slots / 8),
  'the shortest period that is stored whole': () => randomMatrix([0, 1, 7], slots / 4),
  'no baby steps': () => randomMatrix(range(7, -3), 16, 1),
  'many long diagonals for each baby step': () => randomMatrix(range(40, -13), slots, 4),
  'many long diagonals, none on a giant step': () => randomMatrix(range(16, -7, 2), slots, 4),
  'three baby steps': () => randomMatrix(range(20, -4), 32, 3),
};

describe('a product on CKKS and on the simulator equals the plain one', () => {
  test.each(Object.keys(SHAPES))('for %s', (name) => {
    for (const budget of [0, Infinity]) expectProduct([[SHAPES[name](), uniform(slots, 1)]], { budget });
  });

  test('for random sparse matrices, periods, terms and stages', () => {
    const logPeriod = fc.integer({ min: 0, max: Math.log2(slots) });
    const term = fc.record({
      offsets: fc.uniqueArray(fc.integer({ min: -70, max: 70 }), { minLength: 1, maxLength: 8 }),
      logs: fc.tuple(logPeriod, logPeriod),
      babies: fc.constantFrom(undefined, 1, 2, 4),
    });
    const stages = fc.subarray([[0, 1], [0, 4, 8, 12], [-2]]);
    fc.assert(
      fc.property(fc.array(term, { minLength: 1, maxLength: 3 }), stages, (terms, stages) => {
        const list = terms.map(({ offsets, logs, babies }, i) => [
          randomMatrix(
            offsets.toSorted((a, b) => a - b),
            2 ** logs[0],
            babies,
          ),
          uniform(2 ** logs[1], i),
        ]);
        expectProduct(list, { stages });
      }),
    );
  });

  test('for stacks, where a stack of one serves every item', () => {
    const [x, y, z] = [1, 2, 3].map((seed) => uniform(slots, seed));
    for (const first of [[0], [0, 1]]) {
      for (const second of [[0], [-3, 2]]) {
        expectProduct([
          [randomMatrix(first), x],
          [randomMatrix(second), y, z],
        ]);
        expectProduct([
          [randomMatrix(first), y, z],
          [randomMatrix(second), x],
        ]);
      }
    }
  });

  test('from a higher level, and between scales that are not the default', () => {
    const [input, target] = [
      { level: 9, scale: 1.3 * scale },
      { level: 4, scale: scale / 3 },
    ];
    for (const offsets of [[0], [-1, 0, 6]])
      expectProduct([[randomMatrix(offsets), uniform(slots, 4)]], { input, target });
  });
});

test.each([
  ['has no diagonal', randomMatrix([])],
  ['names a diagonal twice', randomMatrix([0, 1, 1])],
  ['has a period that is no power of two', randomMatrix([0, 1], 3)],
  ['has a diagonal that is not as long as its period', { ...randomMatrix([0, 1], 8), period: 4 }],
])('both evaluators refuse a matrix that %s', (_, matrix) => {
  const ev = new CkksEvaluator(ring, lookup, new MatrixCache(ring));
  const x = uniform(slots, 5);
  for (const [on, c] of [
    [ev, encrypt(x, LEVEL)],
    [simulator, simulator.encode(() => x, { level: LEVEL, scale }, 1)],
  ]) {
    expect(() => on.multiplyMatrices([[matrix, c]], TARGET)).toThrow(`The matrix "${matrix.name}"`);
  }
});

test.each(Object.keys(SHAPES))('the dry run names exactly the keys for %s, and reads no diagonal', (name) => {
  const [matrix, stages, used] = [SHAPES[name](), [[0, 32]], new Set()];
  const ev = new CkksEvaluator(ring, (id) => (used.add(keyName(id)), lookup(id)), new MatrixCache(ring, 0));
  ev.multiplyMatrices([[matrix, encrypt(uniform(slots, 6), LEVEL)]], TARGET, stages);
  const diagonals = watchDiagonals(matrix);
  const { keys } = dryRunSteps(params, (dry, stack) =>
    dry.multiplyMatrices([[matrix, stack({ level: LEVEL, scale }, 1)]], TARGET, stages),
  );
  expect(new Set(keys.map(keyName))).toEqual(used);
  expect(diagonals).not.toHaveBeenCalled();
});

test('a schedule covers each diagonal once, within the baby steps allowed', () => {
  const offsets = fc.uniqueArray(fc.integer({ min: -slots, max: slots }), { minLength: 1, maxLength: 200 });
  fc.assert(
    fc.property(offsets, fc.integer({ min: 1, max: 40 }), (list, most) => {
      const matrix = randomMatrix(
        list.toSorted((a, b) => a - b),
        slots,
        most,
      );
      const { babies, rows } = scheduleOf(matrix);
      const covered = rows.flatMap(({ giant, used }) => babies.filter((_, i) => used[i]).map((baby) => giant + baby));
      expect(covered).toEqual(matrix.offsets);
      expect(babies.length).toBeLessThanOrEqual(most);
    }),
  );
});

test('a rotation is split into few signed powers of two', () => {
  expect([0, 7, -12, 255].map(signedPowers)).toEqual([[], [-1, 8], [4, -16], [-1, 256]]);
});

describe('the cache of encoded matrices', () => {
  const encodingOf = (diagonals = 4) => ({
    matrix: randomMatrix(range(diagonals)),
    basis: { limbs: 3, special: 3 },
    scale,
  });
  const SIZE = 4 * diagonalBytes(ring, encodingOf());

  test('holds no more than its budget, and frees what it drops', () => {
    const encodings = [1, 2, 3, 4, 4, 6, 9, 13].map((diagonals) => encodingOf(diagonals));
    const calls = fc.array(fc.tuple(fc.constantFrom('get', 'warm'), fc.nat(7)), { minLength: 40, maxLength: 80 });
    fc.assert(
      fc.property(calls, (list) => {
        const dry = new Ring(params);
        const cache = new MatrixCache(dry, 3 * SIZE);
        for (const [method, index] of list) {
          cache[method](encodings[index]);
          expect(cache.bytes).toBe(dry.work.bytes);
        }
        expect(dry.work.peakBytes).toBeGreaterThan(0);
        expect(dry.work.peakBytes).toBeLessThanOrEqual(3 * SIZE);
      }),
    );
  });

  test('keeps the same matrices through a cycle that is larger than its budget', () => {
    const [cache, cycle] = [new MatrixCache(new Ring(params), 3 * SIZE), range(5).map(() => encodingOf())];
    const first = cycle.map((encoding) => cache.get(encoding));
    expect(first.map(Boolean)).toEqual([true, true, true, false, false]);
    for (let turn = 0; turn < 4; turn++) cycle.forEach((encoding, i) => expect(cache.get(encoding)).toBe(first[i]));
  });

  test('gives way to a new cycle on its second turn', () => {
    const cache = new MatrixCache(new Ring(params), 3 * SIZE);
    const [before, after] = [0, 1].map(() => range(3).map(() => encodingOf()));
    for (const encoding of [...before, ...after, ...after]) cache.get(encoding);
    expect(cache.held).toEqual(after);
  });

  test('keeps a matrix only from its second use on, if it is patient', () => {
    const cache = new MatrixCache(new Ring(params), 3 * SIZE, true);
    const [once, twice, warmed] = range(3).map(() => encodingOf());
    cache.warm(warmed);
    expect([once, twice, twice, warmed].map((encoding) => Boolean(cache.get(encoding)))).toEqual([
      false,
      false,
      true,
      true,
    ]);
    expect(cache.held).toEqual([twice, warmed]);
  });

  test('names as recurring what a dry run uses twice, or in work that will be repeated', () => {
    const matrices = range(3).map(() => randomMatrix(range(4)));
    const [once, twice, repeated] = matrices;
    const part = {};
    const run = () =>
      dryRunSteps(params, (ev, stack, _, repeat) => {
        const x = stack({ level: LEVEL, scale }, 1);
        const times = (matrix) => ev.multiplyMatrices([[matrix, x]], TARGET);
        [once, twice, twice].forEach(times);
        repeat(part, [x], () => [times(repeated)]);
      });
    // The second run remembers the repeated part.
    for (const { recurring, matrices: all } of [run(), run()]) {
      expect(all.map(({ matrix }) => matrix)).toEqual(matrices);
      expect(recurring.map(({ matrix }) => matrix)).toEqual([twice, repeated]);
    }
  });

  test('encodes a matrix once if it fits, and each time if not, and the product is right either way', () => {
    const [cache, x] = [new MatrixCache(ring, SIZE), uniform(slots, 7)];
    const ev = new CkksEvaluator(ring, lookup, cache);
    const reads = [4, 9].map((diagonals) => {
      const matrix = randomMatrix(range(diagonals));
      const expected = plainProduct([[matrix, x]]);
      const diagonal = watchDiagonals(matrix);
      for (let turn = 0; turn < 3; turn++) {
        const values = decrypt(ev.multiplyMatrices([[matrix, encrypt(x, LEVEL)]], TARGET));
        expect(worstBits(values, expected)).toBeGreaterThan(26);
      }
      return diagonal.mock.calls.length;
    });
    expect([reads, cache.bytes]).toEqual([[4, 27], SIZE]);
  });
});
