import { expect, test } from 'vitest';
import { compileToy } from './support.js';

const x = [
  [-1, 0.5, 2],
  [1, 2, 3],
];
const refusal = (code: string, message: RegExp) => ({ code, message: expect.stringMatching(message) });
const outcome = (fn, options = {}) => expect(compileToy((t, inputs) => fn(t, inputs.x), [{ x }], options)).rejects;

test.each<[RegExp, any]>([
  [/No polynomial follows apply 1 on \[-2\.4, 4\.4\].*jumps/, (t, v) => t.apply(v, Math.sign)],
  [/No polynomial follows apply 2 on/, (t, v) => t.apply(t.apply(v, Math.sin), Math.abs)],
  [/apply 1 gives a value that is not finite, for inputs in \[-1, 3\]/, (t, v) => t.apply(v, Math.log)],
  [/divisor in divide 1 lies in \[-1, 3\], which includes zero.*adding a constant/, (t, v) => t.divide(1, v)],
  [/divisor in divide 1 lies in \[0, 4\]/, (t, v) => t.divide(v, t.add(v, 1))],
  [/multiply 1 pass 2\^36/, (t, v) => t.multiply(v, 1e12)],
  [/the output is zero/, (t, v) => t.subtract(v, v)],
])('what no circuit can compute is refused: %s', async (message, fn) => {
  await outcome(fn).toMatchObject(refusal('CANNOT_PLAN', message));
});

test('an accuracy out of reach is refused with what can be had', async () => {
  await outcome((t, v) => t.apply(v, Math.tanh), { bits: 40 }).toMatchObject(
    refusal('CANNOT_PLAN', /40 bits.*only 2\d/),
  );
});

test.each<[RegExp, any]>([
  [/add 2: \[2, 3\] and \[2\] differ/, (t, v) => t.add(t.add(v, 1), [1, 2])],
  [/matmul 1: in \[2, 3\] times \[2, 3\], the left has 3 columns, and the right has 2 rows/, (t, v) => t.matmul(v, v)],
  [/matmul 1: it takes at least one axis/, (t, v) => t.matmul(v, 2)],
  [/axis of sum 1 to be one of the 2 that \[2, 3\] has, received 2/, (t, v) => t.sum(v, 2)],
  [/options of mean 1 .* keepDims, received "keepdims"/, (t, v) => t.mean(v, 0, { keepdims: true })],
  [/axes of transpose 1/, (t, v) => t.transpose(v, [0, 0])],
  [/arguments of add 1 to be at most 2/, (t, v) => t.add(v, v, v)],
  [
    /second operand of multiply 1 at \[1\] to be an array of 3, received an array of 2/,
    (t, v) => t.multiply(v, [x[0], [1, 2]]),
  ],
  [/at \[1\] to be a finite number, received NaN/, (t, v) => t.add(v, [0, NaN, 0])],
  [/constant divisor of divide 1 holds a zero/, (t, v) => t.divide(v, [1, 0, 1])],
  [
    /mask of softmax 1 at \[1\] to be true, false, 1 or 0, received -Infinity/,
    (t, v) => t.softmax(v, { mask: [0, -Infinity, 0] }),
  ],
  [
    /softmax 1: the mask is \[4, 2, 3\]/,
    (t, v) =>
      t.softmax(v, {
        mask: Array(4).fill([
          [1, 0, 1],
          [1, 1, 1],
        ]),
      }),
  ],
  [/layerNorm 1: the bias is \[2\], and the rows have 3/, (t, v) => t.layerNorm(v, { bias: [1, 2] })],
  [/heads of attention 1 .* divides the width, 3, received 2/, (t, v) => t.attention(v, v, v, { heads: 2 })],
  [/attention 1: .* got \[2, 3\], \[3, 2\], \[2, 3\]/, (t, v) => t.attention(v, t.transpose(v), v)],
  [/not a number\. Use t\.add/, (t, v) => t.add(v * 2, 1)],
  [/must return a tensor that depends on an input/, (t) => t.add(1, 2)],
  [/cannot be async/, async (t, v) => t.add(v, 1)],
])("a wrong call is refused in the caller's terms: %s", async (message, fn) => {
  await outcome(fn).toMatchObject(refusal('BAD_ARGUMENT', message));
});

test.each<[RegExp, object]>([
  [/Did you mean `ranges`/, { range: [0, 1] }],
  [/Did you mean `samples`/, { sample: [] }],
  [/samples to be a list of at least one/, { samples: [] }],
  [/shape of x in sample 2 to be \[2, 3\]/, { samples: [{ x }, { x: [1, 2] }] }],
  [/sample 2 to be an object with exactly x/, { samples: [{ x }, { y: x }] }],
  [/name in ranges to be one of x, sum 1, received "sum 2"/, { ranges: { 'sum 2': [0, 1] } }],
  [/range of x to be two finite numbers/, { ranges: { x: [1, 0] } }],
  [/In sample 1, x lies in \[-1, 3\], outside its declared \[0, 1\]/, { ranges: { x: [0, 1] } }],
  [/bits to be a number/, { bits: '10' }],
  [/abort/, { signal: AbortSignal.abort() }],
])('a wrong option is refused: %s', async (message, options) => {
  await outcome((t, v) => t.sum(v), options).toThrow(message);
});

test('a tensor that is too large is refused before it is made', async () => {
  const outer = (t, { a }) => t.multiply(a, t.transpose(a));
  await expect(compileToy(outer, [{ a: [new Float32Array(1e5)] }])).rejects.toMatchObject(
    refusal('TOO_LARGE', /multiply 1 there are \[100000, 100000\] values/),
  );
});

test("one program's tensor does not enter another", async () => {
  let kept;
  await compileToy((t, inputs) => (kept = t.add(inputs.x, 1)), [{ x }]);
  await outcome((t, v) => t.add(v, kept)).toThrow(/tensor of another program/);
});
