import { expect, test } from 'vitest';
import { compile } from '../../he-entry.js';
import { plain } from './plain.js';
import { randomProgram } from './random-program.js';
import { randomTableProgram } from './random-table.js';
import { bitsOf, columnBitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const seeds = (first: number, count: number) => Array.from({ length: count }, (_, i) => first + i);
/** A toy ciphertext has 2048 slots. */
const LARGE = { sizes: [1, 3, 16, 33, 64, 70, 130], limit: 6000, steps: 3, ranks: [2, 2, 3] };
const DEEP = { steps: 18 };

/** On inputs that are not among the samples. One that leaves a range gets no result, so a few are tried. */
async function expectAsPredicted({ name, fn, samples, sample }, run, compileWith = compileToy) {
  const program = await compileWith(fn, samples);
  expect(program.predicted.bits, name).toBeGreaterThanOrEqual(10);
  for (let tries = 3; ; tries--) {
    const inputs = sample();
    try {
      expect(bitsOf(await run(program, inputs), fn, inputs, samples), name).toBeGreaterThanOrEqual(
        program.predicted.bits,
      );
      return program;
    } catch (error) {
      if (error.code !== 'OUT_OF_RANGE' || tries === 1) throw error;
    }
  }
}

const simulated = (program, inputs) => program.simulate(inputs);

test.each(seeds(1, 40))('random program %i agrees with plain arithmetic in the simulator', async (seed) => {
  await expectAsPredicted(randomProgram(seed), simulated);
});

test.each(seeds(100, 8))('random program %i on large tensors agrees in the simulator', async (seed) => {
  await expectAsPredicted(randomProgram(seed, LARGE), simulated);
});

test.each(seeds(200, 2))('random program %i agrees in the simulator at n16', async (seed) => {
  await expectAsPredicted(randomProgram(seed, { steps: 6 }), simulated, (fn, samples) => compile(fn, { samples }));
});

test.each(seeds(41, 10))('random program %i is never worse than predicted on ciphertexts', async (seed) => {
  await expectAsPredicted(randomProgram(seed), parties.run);
});

test.each(seeds(110, 3))(
  'random program %i on large tensors is never worse than predicted on ciphertexts',
  async (seed) => {
    await expectAsPredicted(randomProgram(seed, LARGE), parties.run);
  },
);

test('a program deeper than the chain is bootstrapped, and never worse than predicted on ciphertexts', async () => {
  const program = await expectAsPredicted(randomProgram(300, DEEP), parties.run);
  expect(program.predicted.bootstraps).toBeGreaterThan(1);
});

/** A column of over a quarter of the output's size counts against that size. */
const ALIKE_BITS = 2;

test.each(seeds(400, 16))('random program %i on a table holds each column to its accuracy', async (seed) => {
  const { name, fn, samples } = randomTableProgram(seed);
  const program = await compileToy(fn, samples);
  const inputs = samples[seed % samples.length];
  const result = seed % 2 ? program.simulate(inputs) : await parties.run(program, inputs);
  expect(columnBitsOf(result, fn, inputs, samples), name).toBeGreaterThanOrEqual(program.predicted.bits - ALIKE_BITS);
});

test.each(seeds(500, 8))(
  'random program %i keeps its prediction on every sample, an outlier among them',
  async (seed) => {
    const { name, fn, samples, sample } = randomProgram(seed, { steps: 3 });
    const { x, y } = sample();
    const all = [...samples, ...Array.from({ length: 12 }, sample)].with(13, { x, y: plain.multiply(y, 5) });
    const program = await compileToy(fn, all);
    for (const inputs of all)
      expect(bitsOf(program.simulate(inputs), fn, inputs, all), name).toBeGreaterThanOrEqual(program.predicted.bits);
  },
);

test('at the edges of their ranges, inputs to random programs get the predicted accuracy or no result', async () => {
  let results = 0;
  for (const seed of seeds(1, 12)) {
    const { name, fn, samples, sample } = randomProgram(seed);
    const program = await compileToy(fn, samples);
    const { x, y } = sample();
    const [low, high] = program.inputs.x.range;
    const atEdges = plain.apply(x, (value) => (value < -0.8 ? low : value > 0.8 ? high : value));
    for (const inputs of [
      { x: atEdges, y },
      { x: plain.multiply(x, 0), y },
    ]) {
      try {
        expect(bitsOf(program.simulate(inputs), fn, inputs, samples), name).toBeGreaterThanOrEqual(
          program.predicted.bits,
        );
        results++;
      } catch (error) {
        if (error.code !== 'OUT_OF_RANGE') throw error;
      }
    }
  }
  expect(results).toBeGreaterThan(12);
});
