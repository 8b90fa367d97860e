import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { borrowBytes, readBorrowed, returnBytes } from '../../support/borrowed-bytes.js';
import { cacheFolder } from '../../support/paths.js';

test('returned bytes serve the next borrower that they are large enough for', () => {
  const first = borrowBytes(9e6);
  returnBytes(first);
  const second = borrowBytes(10e6);
  expect(second.buffer).toBe(first.buffer);
  expect(second).toHaveLength(10e6);
  returnBytes(second);
  expect(borrowBytes(20e6).buffer).not.toBe(first.buffer);
});

test('no two borrowers share bytes, also after some were returned twice or never borrowed', () => {
  const own = Buffer.alloc(100);
  const actions = fc.array(fc.tuple(fc.integer({ min: 0, max: 100 }), fc.boolean()), { maxLength: 30 });
  fc.assert(
    fc.property(actions, (steps) => {
      const held = [own];
      for (const [length, returns] of steps) {
        const bytes = borrowBytes(length);
        expect(bytes).toHaveLength(length);
        expect(held.some(({ buffer }) => buffer === bytes.buffer)).toBe(false);
        if (returns) [bytes, bytes, own].forEach(returnBytes);
        else held.push(bytes);
      }
    }),
    { seed: 1 },
  );
});

test('a file that is read into used bytes shows nothing of their past', async () => {
  const path = join(cacheFolder(), 'short');
  writeFileSync(path, 'short');
  returnBytes(borrowBytes(100).fill('x'));
  expect(String(await readBorrowed(path))).toBe('short');
});
