// Only the type checker reads this file.
import { compile, type Client, type Evaluator, type Tensor } from '../../dist/he-entry.js';

declare const [client, evaluator]: [Client, Evaluator];
const w = [Float32Array.of(1, 2), Float32Array.of(3, 4)];
const samples = [{ x: [[1, 2]], shift: 1 }];

const program = await compile((t, { x, shift }) => t.softmax(t.matmul(t.add(x, shift), t.transpose(w))), {
  samples,
  ranges: { x: [-1, 3], 'matmul 1': [-20, 20] },
});
await client.makeKeys(program);
const output = await evaluator.run(program, client.encryptInputs(program, { x: [Float64Array.of(1, 2)], shift: 0 }));
export const table: number[][] = client.decryptOutput(program, output);

const several = await compile((t, { x }) => ({ all: t.sum(x), rows: t.mean(x, -1), column: t.matmul(x, [1, 2]) }), {
  samples,
});
export const results: { all: number; rows: number[]; column: number[] } = several.simulate(samples[0]);

const shaped = await compile(
  (t, { x, seen }) => {
    const batch = t.reshape(t.concat([t.relu(x), [[0, 1]]]), [1, -1, 2]);
    const scores = t.softmax(t.slice(x, 1, 0, 2), { mask: seen });
    return { attended: t.attention(batch, batch, batch), largest: t.max(scores, -1) };
  },
  { samples: [{ x: [[1, 2]], seen: [1, 0] }], ranges: { 'relu 1': [0, 4] } },
);
export const ranks: { attended: number[][][]; largest: number[] } = shaped.simulate({ x: [[1, 2]], seen: [1, 1] });

// @ts-expect-error: an input is missing
client.encryptInputs(program, { x: [[1, 2]] });
// @ts-expect-error: x has two axes
program.simulate({ x: [1, 2], shift: 0 });
// @ts-expect-error: so has the result
export const row: number[] = program.simulate(samples[0]);
// @ts-expect-error: there is no such input
await compile((t, { y }) => t.sum(y), { samples });
// @ts-expect-error: nor in the ranges
await compile((t, { x }) => t.sum(x), { samples, ranges: { y: [0, 1] } });
// @ts-expect-error: the function must return tensors
await compile(() => 1, { samples });

await compile(
  (t, { x }): Tensor => {
    // @ts-expect-error: a tensor is no number
    t.add(x * 2, 1);
    // @ts-expect-error: there is no such operation
    t.sort(x);
    // @ts-expect-error: a function takes and gives a number
    t.apply(x, String);
    // @ts-expect-error: the parts come in a list
    t.concat(x, 0);
    // @ts-expect-error: a number is no matrix
    t.matmul(x, 2);
    // @ts-expect-error: only layerNorm has a bias
    t.rmsNorm(x, { bias: [1, 2] });
    // @ts-expect-error: keys are encrypted
    return t.attention(x, w, x);
  },
  { samples },
);
