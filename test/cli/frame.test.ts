import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { integerParser, parseRange } from '../../cli/options.js';
import { spawnCli } from './spawn-cli.js';

const start = (line) => spawnCli('test/cli/sample-cli.ts', line.split(' '));
const run = (line) => start(line).ended;

test('--version prints the version of the package', async () => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
  expect(await spawnCli('cli/main.ts', ['--version']).ended).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' });
});

test("a command's help ends with its example", async () => {
  const { code, stdout } = await run('echo --help');
  expect(code).toBe(0);
  expect(stdout).toMatch(/Example:\n {2}ciphermax echo --sample\n$/);
});

test.each(['--range -128,0', '--range=-128,0'])('%s and the shared flags become options', async (range) => {
  const { stdout } = await run(`echo ${range} --threads 3 --simulate --params insecure-n12 --device opencl:1`);
  const expected = { range: [-128, 0], threads: 3, simulate: true, params: 'insecure-n12', device: 'opencl:1' };
  expect(JSON.parse(stdout)).toEqual(expected);
});

test.each([
  ['ecko', 2, /Did you mean echo/],
  ['echo --range=0,1 --treads 2', 2, /Did you mean --threads/],
  ['echo', 2, /required option '--range/],
  ['echo --range=0,1 --threads 0', 2, /--threads to be a whole number from 1/],
  ['echo --range=0,1 --redis user:hunter2@localhost', 2, /--redis to be a URL/],
  ['echo --range=0,1 --reds=redis://:hunter2@localhost', 2, /unknown option/],
  ['throw BAD_FILE', 2, /^error: Mend it.\n$/],
  ['throw QUEUE_FAILED', 1, /^error: Mend it.\n$/],
])('`%s` exits with %i and a message, without a stack trace or a password', async (line, code, message) => {
  const result = await run(line);
  expect(result).toEqual({ code, stdout: '', stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/\n\s+at |hunter2/);
});

test('a fault of the program keeps its stack trace', async () => {
  expect(await run('throw fault')).toMatchObject({ code: 1, stderr: expect.stringMatching(/A fault.\n\s+at /) });
});

test('a closed pipe ends the command quietly', async () => {
  const { child, ended } = start('flood');
  await once(child.stdout, 'data');
  child.stdout.destroy();
  expect(await ended).toMatchObject({ code: 0, stderr: '' });
});

test.each([
  ['listening', 'ready\ncleaned up\n'],
  ['deaf', 'ready\n'],
])('Ctrl-C ends a %s command with 130', async (manner, stdout) => {
  const { child, ended } = start(`wait ${manner}`);
  await once(child.stdout, 'data');
  child.kill('SIGINT');
  expect(await ended).toEqual({ code: 130, stdout, stderr: 'Interrupted.\n' });
});

test('any two rising numbers are a range', () => {
  const bound = fc.double({ noNaN: true, noDefaultInfinity: true }).filter((value) => !Object.is(value, -0));
  fc.assert(
    fc.property(fc.uniqueArray(bound, { minLength: 2, maxLength: 2 }), (bounds) => {
      bounds.sort((a, b) => a - b);
      expect(parseRange(bounds.join(', '))).toEqual(bounds);
    }),
  );
});

test.each(['', '5', ',5', '1,2,3', '0,0', '1,-1', '-inf,0', '0,1e999', '0x1,9'])('%j is no range', (text) => {
  expect(() => parseRange(text)).toThrow(/Expected --range/);
});

test.each(['', '1.5', '2x', '1e1', '0', '11'])('%j is no whole number from 1 to 10', (text) => {
  expect(() => integerParser('--n', 1, 10)(text)).toThrow(/from 1 to 10/);
});
