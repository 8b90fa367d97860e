import { totalmem } from 'node:os';
import { expect, test } from 'vitest';
import { checkMemory, explainAllocation } from '../../support/memory.js';

test('work that cannot fit is refused with both sizes and a remedy', () => {
  expect(() => checkMemory('A job', 1000, 'shorten it')).not.toThrow();
  expect(() => checkMemory('A job', 2 * totalmem(), 'shorten it')).toThrow(
    expect.objectContaining({
      code: 'OUT_OF_MEMORY',
      message: expect.stringMatching(/^A job needs [\d.]+ GB more memory, and [\d.]+ [GM]B is free.*shorten it/),
    }),
  );
});

test('a buffer that cannot be had is OUT_OF_MEMORY, and other errors pass', () => {
  const allocate = (bytes: number) => {
    try {
      return new ArrayBuffer(bytes);
    } catch (error) {
      return explainAllocation('Making keys', error);
    }
  };
  expect(allocate(2 ** 52)).toMatchObject({ code: 'OUT_OF_MEMORY' });
  expect(explainAllocation('Making keys', new RangeError('Another.'))).toBeInstanceOf(RangeError);
});
