import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { checkOutput, writeOutput } from '../../support/output-file.js';
import { loadScores } from '../../cli/scores/read.js';
import { LIMITS } from '../../cli/scores/table.js';
import { writeRows } from '../../cli/scores/write.js';
import { decodeText, splitLines } from '../../support/text-file.js';
import { inputOf } from './read-bytes.js';

let folder;
beforeEach(() => void (folder = fs.mkdtempSync(join(tmpdir(), 'ciphermax-files-'))));
afterEach(() => fs.rmSync(folder, { recursive: true }));

function file(content, name = 'file') {
  fs.writeFileSync(join(folder, name), content);
  return join(folder, name);
}

async function linesOf(bytes, size) {
  const lines = [];
  for await (const line of splitLines(decodeText(inputOf(bytes, size)), 'scores', 100)) lines.push(line);
  return lines;
}

test.each(['utf8', 'utf16le'])('lines of %s keep their text and numbers wherever a chunk ends', async (encoding) => {
  for (const size of [1, 2, 3, 100]) {
    expect(await linesOf(Buffer.from('\ufeffné 😀\r\n\r\n字\rz\r', encoding), size)).toEqual(
      ['né 😀', '', '字', 'z'].map((text, index) => ({ text, number: index + 1 })),
    );
  }
});

test('text in an unknown encoding is refused rather than guessed', async () => {
  await expect(linesOf(Buffer.from('né', 'latin1'), 9)).rejects.toThrow(/not valid UTF-8/);
});

test('the causal mask starts again every n rows, and what it hides may lie outside the range', async () => {
  const { scores } = await loadScores(file('1,99\n2,3\n4,99\n'), { range: [0, 4], causal: true, separator: 'comma' });
  expect([...scores]).toEqual([1, -Infinity, 2, 3, 4, -Infinity]);
});

test.each([
  ['0,-inf\n-8,0.5\n-9.5,0', /row 2, column 2: 0.5 is outside the range -8 to 0. --range=-10,1 holds every score/],
  ['0,-10000', /row 1, column 2: .* stands for a masked place, write -inf/],
])('a score outside the range is refused with its place and a remedy', async (text, message) => {
  const expected = { code: 'OUT_OF_RANGE', message: expect.stringMatching(message) };
  await expect(loadScores(file(text), { range: [-8, 0] })).rejects.toMatchObject(expected);
});

test('a missing file, a folder and an oversized file are bad input', async () => {
  const large = file('');
  fs.truncateSync(large, LIMITS.fileBytes + 1);
  const load = (path) => expect(loadScores(path, { range: [0, 1] })).rejects;
  await load(join(folder, 'none')).toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(/no such file/) });
  await load(folder).toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(/is a folder/) });
  await load(large).toMatchObject({ code: 'TOO_LARGE' });
});

test('the result is one JSON array with each row at its own length', async () => {
  const rows = Array.from({ length: 9000 }, (_, row) => [row / 7, -1e-9].slice(0, row % 3));
  const values = Float64Array.from(rows.flatMap((row) => [...row, 5, 5].slice(0, 2)));
  const path = join(folder, 'out.json');
  await writeRows(path, values, { rows: rows.length, dim: 2, lengths: Uint32Array.from(rows, (row) => row.length) });
  expect(JSON.parse(fs.readFileSync(path, 'utf8'))).toEqual(rows);
  await expect(writeRows(path, Float64Array.of(NaN), { rows: 1, dim: 1 })).rejects.toThrow(/finite/);
});

test('an interrupted write leaves the old file and nothing else', async () => {
  const path = file('old');
  const controller = new AbortController();
  function* chunks() {
    yield 'new';
    controller.abort();
    yield 'newer';
  }
  await expect(writeOutput(path, chunks(), controller.signal)).rejects.toThrow(/abort/);
  expect([fs.readdirSync(folder), fs.readFileSync(path, 'utf8')]).toEqual([['file'], 'old']);
});

test('a write goes through a link and keeps a private file private', async () => {
  const path = file('old');
  fs.chmodSync(path, 0o600);
  fs.symlinkSync(path, join(folder, 'link'));
  await writeOutput(join(folder, 'link'), ['new']);
  expect([fs.readFileSync(path, 'utf8'), fs.statSync(path).mode & 0o777]).toEqual(['new', 0o600]);
});

test('an output that cannot be written is refused beforehand', async () => {
  await expect(checkOutput(join(folder, 'none', 'out'))).rejects.toThrow(/Cannot write .* no such file or folder/);
  await expect(checkOutput(folder)).rejects.toThrow(/the name of a file/);
  await expect(checkOutput(join(folder, 'out'))).resolves.toBeUndefined();
});
