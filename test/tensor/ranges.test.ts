import { expect, test } from 'vitest';
import { bitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const outOfRange = (message: RegExp) => ({ code: 'OUT_OF_RANGE', message: expect.stringMatching(message) });

// In the samples x and y are close. Each input below is in range, and their difference is not.
const samples = [{ x: [-4, 0, 4], y: [-4.2, 0.1, 4.2] }];
const apart = { x: [4, 0, -4], y: [-4, 0, 4] };
const mild = (t, x) => t.apply(x, (value) => Math.sin(value / 4));
const halved = (t, x, times: number) => (times === 0 ? x : halved(t, t.multiply(x, 0.9), times - 1));

test.each<[RegExp, any]>([
  [
    /in apply 2, .* of subtract 1 in \[-0\.3/,
    (t, { x, y }) => t.add(mild(t, x), mild(t, t.apply(t.subtract(x, y), Math.tanh))),
  ],
  [/in divide 1, /, (t, { x, y }) => t.divide(x, t.add(t.subtract(x, y), 1))],
  [/in softmax 1, /, (t, { x, y }) => t.softmax(t.multiply(t.subtract(x, y), 4))],
  [/in layerNorm 1, /, (t, { x, y }) => mild(t, t.layerNorm(t.subtract(x, y)))],
  [/in (multiply|subtract) \d+, /, (t, { x, y }) => halved(t, t.subtract(x, y), 30)],
])('an inner value out of range gives no result: %s', async (message, fn) => {
  const program = await compileToy(fn, samples);
  expect(bitsOf(await parties.run(program, samples[0]), fn, samples[0], samples)).toBeGreaterThan(10);
  await expect(parties.run(program, apart)).rejects.toMatchObject(outOfRange(message));
  expect(() => program.simulate(apart)).toThrow(message);
});

test('a sum or a product beyond its range is right, until it is too large to tell', async () => {
  const powerOf =
    (squarings: number) =>
    (t, { x, y }) =>
      Array.from({ length: squarings }).reduce((v) => t.multiply(v, v), t.subtract(x, y));
  const square = await compileToy(powerOf(1), samples);
  expect(await parties.run(square, apart)).toEqual([64, 0, 64].map((value) => expect.closeTo(value, 3)));
  await expect(parties.run(await compileToy(powerOf(3), samples), apart)).rejects.toMatchObject(
    outOfRange(/multiply 3/),
  );
});

test('an input outside its range is refused before encryption, without its value', async () => {
  const program = await compileToy(
    (t, { x }) => t.sum(x),
    [
      {
        x: [
          [-1, 0],
          [0.5, 1],
        ],
      },
    ],
  );
  expect(program.inputs).toEqual({ x: { shape: [2, 2], range: [-1.7, 1.7] } });
  const refusal = /^The input x\[1\]\[0\] is outside its range, \[-1\.7, 1\.7\]\. Compile/;
  expect(() =>
    parties.client.encryptInputs(program, {
      x: [
        [0, 0],
        [1.8, 0],
      ],
    }),
  ).toThrow(refusal);
});

test('a declared range holds to its very ends, and for what follows', async () => {
  const fn = (t, { x }) => t.softmax(t.apply(x, Math.log));
  const program = await compileToy(fn, [{ x: [1, 1, 1] }], { ranges: { x: [0.05, 30] } });
  for (const x of [
    [0.05, 30, 2],
    [30, 30, 30],
  ])
    expect(bitsOf(await parties.run(program, { x }), fn, { x }, [])).toBeGreaterThan(9);
  expect(() => program.simulate({ x: [0.04, 1, 1] })).toThrow(/x\[0\] is outside its range, \[0\.05, 30\]/);
});

test("an operation's result can have a declared range too", async () => {
  const fn = (t, { x, y }) => t.multiply(t.apply(t.subtract(x, y), Math.tanh), 3);
  const program = await compileToy(fn, samples, { ranges: { 'subtract 1': [-8, 8] } });
  expect(bitsOf(await parties.run(program, apart), fn, apart, samples)).toBeGreaterThan(program.predicted.bits);
});

test('one value out of range rings among many ciphertexts that are all well', async () => {
  const [x, y] = [0, 0.2].map((shift) =>
    Float64Array.from({ length: 8 * 2048 }, (_, i) => (i % 5) + (i === 0 ? shift : 0)),
  );
  const program = await compileToy((t, inputs) => halved(t, t.subtract(inputs.x, inputs.y), 30), [{ x, y }]);
  // The difference is then 3 times its bound.
  expect(() => program.simulate({ x, y: y.with(0, 1) })).toThrow(/left its range/);
});
