import { afterEach, expect, test, vi } from 'vitest';
import { formatDuration, ProgressDisplay } from '../../cli/progress.js';

afterEach(() => vi.unstubAllEnvs());

function screen(stream = {}) {
  vi.stubEnv('TERM', 'xterm');
  const written: string[] = [];
  let now = 0;
  const display = new ProgressDisplay({ ...stream, write: (text) => written.push(text) }, () => now);
  const at = (seconds, progress) => {
    now = seconds * 1000;
    display.report(progress);
  };
  return { display, written, at };
}

const softmax = (label, fraction) => ({ status: 'softmax', label, round: 1, rounds: 4, fraction });

test('a log gets a plain line every few seconds, with the time remaining', () => {
  const { written, at } = screen();
  for (let second = 0; second <= 10; second++) at(second, { status: 'keys', fraction: second / 100 });
  expect(written).toEqual([
    'preparing keys: 0%\n',
    'preparing keys: 5%, 1 min 35 s left\n',
    'preparing keys: 10%, 1 min 30 s left\n',
  ]);
});

test('a terminal gets one bar that fits its width and is erased before other output', () => {
  const { display, written, at } = screen({ isTTY: true, columns: 50 });
  at(0, softmax('layer 1 of 2', 0));
  at(4, softmax('layer 1 of 2', 0.5));
  display.print('done');
  display.clear();
  expect(written.slice(1)).toEqual(['\r\x1b[K[##########----------] 50%, 4 s left  layer 1 of ', '\r\x1b[K', 'done\n']);
});

test('each call has its own estimate unless the number of calls is known', () => {
  const { written, at } = screen();
  at(0, softmax('a', 0));
  at(100, softmax('a', 1));
  at(101, softmax('b', 0));
  at(111, softmax('b', 0.5));
  expect(written.at(-1)).toBe('b, round 1 of 4: 50%, 10 s left\n');
});

test('the overall estimate covers the calls to come and leaves out the time spent on keys', () => {
  const { display, written, at } = screen();
  display.expectCalls(4);
  at(0, softmax('a', 0));
  at(10, softmax('a', 1));
  at(10, { status: 'keys', fraction: 0 });
  at(500, softmax('a', 0));
  at(505, softmax('a', 0.5));
  expect(written.at(-1)).toBe('a, round 1 of 4: 37%, 25 s left\n');
});

test('a warning shows once, and each new reason for waiting at once', () => {
  const { written, at } = screen();
  for (const message of ['toy', 'toy']) at(0, { status: 'warning', message });
  for (const message of ['no worker', 'no worker', 'queued']) at(0, { status: 'waiting', message });
  expect(written).toEqual(['warning: toy\n', 'no worker\n', 'queued\n']);
});

test('durations carry over into minutes and hours', () => {
  expect([0.1, 59.6, 185, 7800].map(formatDuration)).toEqual(['1 s', '1 min 0 s', '3 min 5 s', '2 h 10 min']);
});
