import { expect, test } from 'vitest';
import { compile } from '../../he-entry.js';
import { randomOf } from './random-program.js';

test('the event loop turns while compile simulates, and a signal stops it there', async () => {
  const stop = new AbortController();
  const turnsAt: number[] = [];
  let turns = 0;
  const timer = setInterval(() => turns++, 1);
  const compiling = compile((t, { x }) => t.max(x, -1), {
    samples: [{ x: randomOf(1).array([4, 16]) }],
    signal: stop.signal,
    onProgress(progress) {
      if (progress.status !== 'compiling' || progress.fraction === 0) return;
      if (turnsAt.push(turns) === 2) stop.abort(new Error('enough'));
    },
  });
  await expect(compiling).rejects.toThrow('enough');
  clearInterval(timer);
  // A run on this thread would let the timer fire once before it and once after.
  expect(turnsAt[1] - turnsAt[0]).toBeGreaterThan(4);
});
