// A program of your own: a classifier with a hidden layer, on encrypted points.
import assert from 'node:assert/strict';
import { compile, openClient, openEvaluator } from 'ciphermax/he';

const params = process.argv[2];

// Class 0 is "x and y have the same sign", which no single layer can tell. Each pair of hidden units marks a band
// around one diagonal, and the output compares the two bands.
const w1 = [
  [2, 2, 2, 2],
  [2, 2, -2, -2],
];
const b1 = [1.5, -1.5, 1.5, -1.5];
const w2 = [
  [-1, 1],
  [1, -1],
  [1, -1],
  [-1, 1],
];

const points = [
  [0.8, 0.6],
  [-0.5, 0.9],
  [-0.7, -0.4],
  [0.3, -1],
];

// The samples are public, and the real points are not among them. The declared range covers the whole square.
const program = await compile(
  (t, { x }) => {
    const hidden = t.apply(t.add(t.matmul(x, w1), b1), Math.tanh);
    return t.softmax(t.matmul(hidden, w2));
  },
  { samples: [{ x: points.map(() => [0, 0]) }], ranges: { x: [-1, 1] }, params },
);
console.log(program.predicted);

const client = await openClient({ params });
await client.makeKeys(program);
const encrypted = client.encryptInputs(program, { x: points });

// This part reads public keys only. It sees the weights, and neither the points nor the classes.
const evaluator = await openEvaluator({ params });
const output = await evaluator.run(program, encrypted);
await evaluator.close();

const probabilities = client.decryptOutput(program, output);
await client.close();
points.forEach(([x, y], i) => {
  const hidden = b1.map((bias, unit) => Math.tanh(x * w1[0][unit] + y * w1[1][unit] + bias));
  const lead = hidden.reduce((sum, value, unit) => sum + value * (w2[unit][0] - w2[unit][1]), 0);
  console.log(`(${x}, ${y}) has the same signs with probability ${probabilities[i][0].toFixed(3)}`);
  assert.ok(Math.abs(probabilities[i][0] - 1 / (1 + Math.exp(-lead))) < 2 ** -10);
  assert.equal(probabilities[i][0] > 0.5, x * y > 0);
});
