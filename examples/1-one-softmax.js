// One softmax under encryption. The worker runs on a thread of this process, and holds no secret key.
// Every example takes the name of a parameter set: `node examples/1-one-softmax.js insecure-n12` is quick, and a toy.
import assert from 'node:assert/strict';
import { createSoftmax } from 'ciphermax';

const softmax = await createSoftmax({ params: process.argv[2] });

// The range is public, and must hold every score. -Infinity masks a place.
const rows = await softmax(
  [
    [1, 2, 3],
    [0, -Infinity, 4],
  ],
  { range: [-8, 8] },
);
await softmax.close();

console.log(rows);
assert.ok(Math.abs(rows[1][2] - 1 / (1 + Math.exp(-4))) < 2 ** -16);
