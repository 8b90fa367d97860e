import { afterAll, beforeAll, expect } from 'vitest';
import { compile, openClient, openEvaluator } from '../../he-entry.js';
import { newFolder, QUIET_TOY } from '../attention/support.js';
import { worstError } from '../compare.js';
import { TOY } from '../he/kit.js';
import { flat, plain, shapeOf } from './plain.js';

export const compileToy = (fn, samples, options = {}): Promise<any> =>
  compile(fn, { samples, params: TOY, ...options });

const largest = (values: number[]) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);

/** Of the worst value, relative to the largest plain output on the samples and on these inputs. */
export function bitsOf(actual, fn, inputs, samples) {
  const expected = fn(plain, inputs);
  expect(shapeOf(actual)).toEqual(shapeOf(expected));
  const wanted = flat(expected);
  const size = largest([...wanted, ...samples.flatMap((sample) => flat(fn(plain, sample)))]);
  return -Math.log2(worstError(flat(actual), wanted) / size);
}

/** Of the worst value, relative to the largest plain output in its own column. */
export function columnBitsOf(actual, fn, inputs, samples) {
  const expected = fn(plain, inputs);
  expect(shapeOf(actual)).toEqual(shapeOf(expected));
  const columns = shapeOf(expected).at(-1) ?? 1;
  const column = (x, j) => flat(x).filter((_, i) => i % columns === j);
  const all = [expected, ...samples.map((sample) => fn(plain, sample))];
  const errors = Array.from({ length: columns }, (_, j) => {
    return worstError(column(actual, j), column(expected, j)) / largest(column(all, j));
  });
  return -Math.log2(largest(errors));
}

/** A client and an evaluator on the toy ring, for all the tests of a file. */
export function toyParties() {
  const options = { ...QUIET_TOY, keys: newFolder() };
  const parties: any = {
    options,
    async run(program, inputs, evaluator = parties.evaluator) {
      const { client } = parties;
      await client.makeKeys(program);
      return client.decryptOutput(program, await evaluator.run(program, client.encryptInputs(program, inputs)));
    },
  };
  beforeAll(async () => {
    parties.client = await openClient(options);
    parties.evaluator = await openEvaluator(options);
  });
  afterAll(() => Promise.all([parties.client.close(), parties.evaluator.close()]));
  return parties;
}
