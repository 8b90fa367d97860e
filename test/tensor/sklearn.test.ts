// scripts/models/sklearn-mlp.py wrote the model and its answers.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { worstError } from '../compare.js';
import { compileToy, toyParties } from './support.js';

const parties = toyParties();
const model = JSON.parse(readFileSync(new URL('../fixtures/sklearn-mlp.json', import.meta.url), 'utf8'));
const ROWS = 64;

function classifier(t, { x }) {
  const layer = (input, i) => t.add(t.matmul(input, model.weights[i]), model.biases[i]);
  const scaled = t.divide(t.subtract(x, model.mean), model.scale);
  return t.softmax(layer(t.relu(layer(t.relu(layer(scaled, 0)), 1)), 2));
}

const samples = [0, ROWS].map((start) => ({ x: model.train.slice(start, start + ROWS) }));

test("scikit-learn's MLP behind a StandardScaler gives its classes on ciphertexts, for fewer rows than compiled", async () => {
  const heard: any[] = [];
  const program = await compileToy(classifier, samples, { onProgress: (progress) => heard.push(progress) });
  const probabilities = await parties.run(program, { x: model.test });
  expect(model.test.length).toBeLessThan(ROWS);
  expect(probabilities.map((row) => row.indexOf(Math.max(...row)))).toEqual(model.classes);
  expect(worstError(probabilities.flat(), model.probabilities.flat())).toBeLessThan(2 ** -10);

  expect([...new Set(heard.map(({ status }) => status))]).toEqual(['calibrating', 'compiling']);
  const fractions = heard.filter(({ attempt }) => attempt === 1).map(({ fraction }) => fraction);
  expect(fractions).toEqual([...new Set(fractions)].sort());
  expect(fractions.length).toBeGreaterThan(4);
  expect(fractions.at(-1)).toBe(1);
});
