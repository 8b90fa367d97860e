import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { checkDiskRoom } from '../../support/disk-room.js';
import { explainPathError } from '../../support/file-errors.js';
import { readJsonFile } from '../../support/json.js';
import { writeOutput, writePrivateOutput } from '../../support/output-file.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { readSample } from '../../support/text-file.js';

let folder, path;
beforeEach(() => {
  folder = fs.mkdtempSync(join(tmpdir(), 'ciphermax-disks-'));
  path = join(folder, 'out');
});
afterEach(() => fs.rmSync(folder, { recursive: true }));

const built = (name) => JSON.stringify(pathToFileURL(join(PACKAGE_ROOT, 'dist', 'support', name)));
const nodeArguments = (body) => [
  '--input-type=module',
  '-e',
  `import { writeOutput } from ${built('output-file.js')};
   import { withTemporaryFolder } from ${built('temporary.js')};
   const [folder, path] = ${JSON.stringify([folder, path])};
   ${body}`,
];
const writeInNewProcess = () => spawnSync(process.execPath, nodeArguments(`await writeOutput(path, ['new'])`));

test.skipIf(!fs.existsSync('/dev/full'))('a full disk is named, with the file and a remedy', async () => {
  const message = 'Cannot write /dev/full: the disk is full. Make room on it.';
  await expect(writeOutput('/dev/full', ['x'])).rejects.toMatchObject({ code: 'OUT_OF_DISK', message });
});

test.each([
  ['EDQUOT', 'OUT_OF_DISK', /quota/],
  ['EFBIG', 'OUT_OF_DISK', /ulimit -f/],
  ['EROFS', 'BAD_FILE', /read-only/],
  ['EACCES', 'BAD_FILE', /who owns it/],
  ['EMFILE', 'OUT_OF_MEMORY', /ulimit -n/],
])('%s becomes %s with a remedy of its own', (system, code, message) => {
  const error = explainPathError(Object.assign(new Error(system), { code: system }), 'write', 'out');
  expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
});

test('any other error about a file is explained too, and that of a connection is passed on', () => {
  const failure = (fields) => Object.assign(new Error(), fields);
  const odd = explainPathError(failure({ code: 'ENXIO', syscall: 'open', path }), 'read', 'out');
  expect(odd).toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(/Cannot read out: .*ENXIO/) });
  const reset = failure({ code: 'ECONNRESET', syscall: 'read' });
  expect(explainPathError(reset, 'write', 'out')).toBe(reset);
});

test('what cannot fit on the disk is refused beforehand', () => {
  expect(() => checkDiskRoom(folder, 'keys', 1e18, 'go elsewhere')).toThrow(/free, and must take .* or go elsewhere/);
  expect(() => checkDiskRoom(folder, 'keys', 1, 'go elsewhere')).not.toThrow();
});

test('the next writer removes what a killed process left, and nothing of a living one', async () => {
  const stuck = `async function* chunks() { yield 'part'; console.log(); await new Promise(() => setInterval(() => {}, 1e3)); }
    await withTemporaryFolder(folder, () => writeOutput(path, chunks()));`;
  const child = spawn(process.execPath, nodeArguments(stuck));
  const ended = once(child, 'exit');
  try {
    await once(child.stdout, 'data');
    writeInNewProcess();
    expect(fs.readdirSync(folder)).toHaveLength(3);
  } finally {
    child.kill('SIGKILL');
    await ended;
  }
  writeInNewProcess();
  expect(fs.readdirSync(folder)).toEqual(['out']);
});

test("another machine's temporary file goes after a day of rest, and a user's own never", async () => {
  const [old, recent, users] = ['.ciphermax-0123456789ab-1-aa.tmp', '.ciphermax-0123456789ab-1-bb.tmp', '.notes.tmp'];
  for (const name of [old, recent, users]) fs.writeFileSync(join(folder, name), '');
  for (const name of [old, users]) fs.utimesSync(join(folder, name), 0, 0);
  await writeOutput(path, ['new']);
  expect(fs.readdirSync(folder).sort()).toEqual([recent, users, 'out']);
});

test('a private output is for its owner alone, even in the place of a public one', async () => {
  fs.writeFileSync(path, 'old', { mode: 0o644 });
  for (const target of [path, join(folder, 'new')]) {
    await writePrivateOutput(target, ['secret']);
    expect(fs.statSync(target).mode & 0o777).toBe(0o600);
  }
});

test.each(['utf8', 'utf16le'])('JSON in %s is read behind a byte-order mark', (encoding) => {
  fs.writeFileSync(path, '\ufeff{"né": 1}', encoding);
  expect(readJsonFile(path, { maxBytes: 99, remedy: '' })).toEqual({ né: 1 });
});

test.each([
  ['{\n"a": 1 secret}', /is not valid JSON at line 2\. Mend it\.$/],
  ['', /is empty/],
  [' '.repeat(100), /not a file of at most/],
])('a file that is no JSON is refused without being quoted', (text, message) => {
  fs.writeFileSync(path, text);
  expect(() => readJsonFile(path, { maxBytes: 99, remedy: 'Mend it.' })).toThrow(message);
});

test('UTF-16 without a byte-order mark is refused by name', async () => {
  fs.writeFileSync(path, 'some text', 'utf16le');
  await expect(readSample(path, new AbortController().signal)).rejects.toThrow(/UTF-16 without a byte-order mark/);
});
