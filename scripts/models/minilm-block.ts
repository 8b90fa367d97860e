// The first encoder block of all-MiniLM-L6-v2 as a program, on an encrypted sentence of 16 tokens, against the plain block.
//
//   node dist/scripts/models/minilm-block.js [--simulate] [--keys DIR] [--params NAME]
import { parseArgs } from 'node:util';
import { compile, openClient, openEvaluator, type Tensor, type TensorOperations } from '../../he-entry.js';
import { GELU } from '../../models/blocks/activations.js';
import { formatBytes } from '../../support/memory.js';
import { EPSILON, HEADS, openMiniLm, plainBlock, type Weights } from './minilm.js';

const TOKENS = 16;
const LEAST_COSINE = 0.9999;

/** It has 16 tokens, with the two that mark its ends. */
const SENTENCE = 'The old ferry left the harbour an hour before the storm came in.';
/** Each is cut to 16 tokens. */
const SAMPLES = [
  'She planted tomatoes, beans and a row of sunflowers along the southern wall of the garden.',
  'Interest rates rose again in March, and the price of houses fell for the first time in years.',
  'Why does my laptop shut down whenever I connect the second screen to the left port?',
  'Add two cups of flour, a pinch of salt, and stir until the dough no longer sticks.',
  'In 1969, two astronauts walked on the Moon while a third one circled it alone for a day.',
  'The patient was given antibiotics for ten days, after which the fever did not return at all.',
  '"Not today," he said, and he closed the door behind him without looking back at us.',
  'A prime number has exactly two divisors, and there are infinitely many of them, as we know.',
  'Our team lost the final by a single goal, scored in the last minute of extra time.',
  'Please send the signed contract to the office by Friday, or call us if anything is unclear.',
  'Wolves hunt in packs across the frozen plains of northern Canada, following herds of deer for weeks.',
  'i really loved this film!!! the music was great and the ending made me cry so much',
];

function block(t: TensorOperations, x: Tensor<2>, weights: Weights): Tensor<2> {
  const dense = (input: Tensor<2>, name: string): Tensor<2> =>
    t.add(t.matmul(input, t.transpose(weights.matrix(`${name}.weight`))), weights.vector(`${name}.bias`));
  const norm = (input: Tensor<2>, name: string): Tensor<2> =>
    t.layerNorm(input, {
      gain: weights.vector(`${name}.weight`),
      bias: weights.vector(`${name}.bias`),
      epsilon: EPSILON,
    });

  const [q, k, v] = ['query', 'key', 'value'].map((name) => dense(x, `attention.self.${name}`));
  const attended = dense(t.attention(q, k, v, { heads: HEADS }), 'attention.output.dense');
  const middle = norm(t.add(x, attended), 'attention.output.LayerNorm');
  const hidden = t.apply(dense(middle, 'intermediate.dense'), GELU.f);
  return norm(t.add(middle, dense(hidden, 'output.dense')), 'output.LayerNorm');
}

async function timed<T>(name: string, work: () => T | Promise<T>): Promise<T> {
  const start = performance.now();
  const result = await work();
  console.log(`${name}: ${((performance.now() - start) / 1000).toFixed(1)} s`);
  return result;
}

const { values: flags } = parseArgs({
  options: { simulate: { type: 'boolean' }, keys: { type: 'string' }, params: { type: 'string' } },
});
const { weights, tokenize, embed } = await openMiniLm();
const embedded = (text: string): number[][] => {
  const ids = tokenize(text);
  if (ids.length < TOKENS) throw new Error(`"${text}" has only ${ids.length} tokens.`);
  return embed([...ids.slice(0, TOKENS - 1), ids.at(-1)!]);
};
const x = embedded(SENTENCE);

const samples = SAMPLES.map((text) => ({ x: embedded(text) }));
const program = await timed('compile', () =>
  compile((t, inputs) => block(t, inputs.x, weights), { samples, params: flags.params }),
);
const { bits, seconds, bootstraps, keyBytes, memoryBytes } = program.predicted;
console.log(
  `predicted: ${bits} bits, ${seconds.toFixed(0)} s of one core, ${bootstraps} bootstraps, ` +
    `${formatBytes(keyBytes)} of keys, ${formatBytes(memoryBytes)} of memory`,
);

async function encrypted(): Promise<number[][]> {
  const options = { keys: flags.keys, params: flags.params };
  const client = await openClient(options);
  await timed('keys', () => client.makeKeys(program));
  const evaluator = await openEvaluator(options);
  try {
    return await timed('encrypt, run and decrypt', async () =>
      client.decryptOutput(program, await evaluator.run(program, client.encryptInputs(program, { x }))),
    );
  } finally {
    await Promise.all([client.close(), evaluator.close()]);
  }
}

const actual = flags.simulate
  ? await timed('simulated, with nothing encrypted', () => program.simulate({ x }))
  : await encrypted();
const expected = plainBlock(x, weights);
const dot = (a: number[], b: number[]): number => a.reduce((sum, value, i) => sum + value * b[i], 0);
const cosines = expected.map((row, i) => dot(row, actual[i]) / Math.sqrt(dot(row, row) * dot(actual[i], actual[i])));
const wanted = expected.flat();
const got = actual.flat();
const worst = Math.max(...wanted.map((value, i) => Math.abs(value - got[i]))) / Math.max(...wanted.map(Math.abs));
console.log(`cosines: ${cosines.map((cosine) => cosine.toFixed(8)).join(' ')}`);
console.log(`least cosine: ${Math.min(...cosines).toFixed(8)}; worst value: ${(-Math.log2(worst)).toFixed(1)} bits`);
if (!cosines.every((cosine) => cosine >= LEAST_COSINE)) process.exitCode = 1;
