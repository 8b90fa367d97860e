// Fewer rows than a program was compiled for.
import { expect, test } from 'vitest';
import { loadProgram } from '../../he-entry.js';
import { randomOf } from './random-program.js';
import { bitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const { array } = randomOf(21);
const w = array([4, 4]);
const samples = Array.from({ length: 6 }, () => ({ x: array([4, 4], 1, 3), y: array([4, 4]) }));
const firstRows = (inputs, count) => ({ x: inputs.x.slice(0, count), y: inputs.y.slice(0, count) });

test('fewer rows give fewer results, through saved programs and ciphertexts, also where zero is out of range', async () => {
  const fn = (t, { x, y }) => t.divide(t.matmul(y, w), x);
  const program = loadProgram((await compileToy(fn, samples)).save());
  const { client, evaluator } = parties;
  await client.makeKeys(program);
  for (const count of [1, 3, 4]) {
    const inputs = firstRows(samples[1], count);
    const sent = evaluator.load(client.save(client.encryptInputs(program, inputs)));
    const returned = client.load(evaluator.save(await evaluator.run(program, sent)));
    for (const result of [client.decryptOutput(program, returned), program.simulate(inputs)]) {
      expect(bitsOf(result, fn, inputs, samples)).toBeGreaterThan(program.predicted.bits);
    }
  }
  expect(() => program.simulate({ ...samples[0], y: samples[0].y.slice(1) })).toThrow('the rows of y to be 4');
  expect(() => program.simulate({ ...samples[0], x: [...samples[0].x, w[0]] })).toThrow('or with fewer rows');
  expect(() => program.simulate({ ...samples[0], x: [] })).toThrow('without an empty array');
});

test('secret weights keep their shape, and so does an output of them alone', async () => {
  const fn = (t, { x, y }) => ({ product: t.matmul(x, y), doubled: t.add(y, y) });
  const inputs = { ...samples[0], x: samples[0].x.slice(0, 2) };
  const program = await compileToy(fn, samples);
  const result = program.simulate(inputs);
  for (const name of ['product', 'doubled']) {
    expect(bitsOf(result[name], (t, all) => fn(t, all)[name], inputs, samples)).toBeGreaterThan(10);
  }
  expect(() => program.simulate(firstRows(samples[0], 2))).toThrow('the shape of y');
});

const asBatch = (t, x) => t.reshape(x, [-1, 2, 2]);

const alone = samples.map(({ y }) => ({ x: y }));

test.each(
  Object.entries({
    'transposing there and back': (t, { x }) => t.transpose(t.matmul(w, t.transpose(x))),
    'slicing columns': (t, { x }) => t.sum(t.concat([t.slice(x, 1, 1), x], 1), 1),
    'attention on a batch': (t, { x }) => t.attention(asBatch(t, x), asBatch(t, x), asBatch(t, x)),
  }),
)('%s takes fewer rows', async (_, fn) => {
  const inputs = { x: alone[2].x.slice(1) };
  const program = await compileToy(fn, alone);
  expect(bitsOf(program.simulate(inputs), fn, inputs, alone)).toBeGreaterThan(10);
});

test.each(
  Object.entries({
    'a mean over rows': (t, x) => t.subtract(x, t.mean(x, 0)),
    'a second output that sums them': (t, x) => ({ x, total: t.sum(x) }),
    'a transpose': (t, x) => t.add(x, t.transpose(x)),
    'weights on the left': (t, x) => t.matmul(w, x),
    'a product of rows': (t, x) => t.matmul(x, t.transpose(x)),
    'a shift of rows': (t, x) => t.concat([t.slice(x, 0, 1), t.slice(x, 0, 0, 1)]),
    'a reshape across rows': (t, x) => t.reshape(t.transpose(t.reshape(x, [2, 8])), [4, 4]),
    'a softmax over rows': (t, x) => t.transpose(t.softmax(t.transpose(x))),
    'attention among rows': (t, x) => t.attention(x, x, x),
  }),
)('after %s, fewer rows are refused', async (_, fn) => {
  const program = await compileToy((t, { x }) => fn(t, x), alone, { bits: 4 });
  expect(() => program.simulate({ x: alone[0].x.slice(1) })).toThrow('[4, 4], as in the first sample,');
});
