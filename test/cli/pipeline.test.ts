// The commands that take scores, as a user runs them.
import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { expectedSoftmax, newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';

const folder = newFolder();
const at = (name: string) => join(folder, name);
const toy = `--params ${TOY}`;
const ROWS = [[1, 2, 3], [0, -Infinity, 4], [-8], [8, 8, -8]];
const SOFTMAX = ROWS.map((row) => [...expectedSoftmax(row, row.length)].map((p) => expect.closeTo(p, 5)));

const run = (line: string) =>
  new Promise<{ code: unknown; stdout: string; stderr: string }>((resolve) => {
    const args = [join(PACKAGE_ROOT, 'dist/cli/main.js'), ...line.split(' ')];
    execFile(process.execPath, args, { cwd: folder }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
async function succeed(line: string) {
  const { code, stdout, stderr } = await run(line);
  expect(code, stderr).toBe(0);
  return stdout;
}
async function refuse(line: string, code: number, message: RegExp) {
  const result = await run(line);
  expect(result).toEqual({ code, stdout: '', stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/\n\s+at /);
}

beforeAll(async () => {
  writeFileSync(at('scores.json'), `[${ROWS.map((row) => `[${row}]`)}]`);
  await succeed(`keygen --keys client ${toy} --rows 4 --dim 3 --range -8,8 --masked --public worker`);
  await succeed(`encrypt scores.json --range=-8,8 --keys worker ${toy} --out scores.enc`);
  await succeed('eval scores.enc --keys worker --out result.enc');
});

test('softmax prints the rows, and warns of the toy ring on standard error', async () => {
  const { stdout, stderr } = await run(`softmax scores.json --range -8,8 --keys client ${toy}`);
  expect([JSON.parse(stdout), stderr]).toEqual([SOFTMAX, expect.stringMatching(/toy/)]);
  const causal = JSON.parse(await succeed(`softmax scores.json --range=-8,8 --causal --algorithm a --simulate`));
  expect(causal[3]).toEqual([expect.closeTo(1, 5), 0, 0]);
});

test('a folder without the secret key encrypts and evaluates, and only the client decrypts', async () => {
  expect(readdirSync(at(`worker/${TOY}`)).sort()).toEqual(['evaluation', 'public.key']);
  expect(JSON.parse(await succeed('decrypt result.enc --keys client'))).toEqual(SOFTMAX);
  expect(JSON.parse(await succeed('decrypt result.enc --keys client --client seal'))).toEqual(SOFTMAX);
  await refuse('decrypt result.enc --keys worker', 2, /no secret key/);
});

test('a table of several jobs goes through, once the keys for it are added', async () => {
  writeFileSync(at('long.csv'), Array.from({ length: 2100 }, (_, i) => `0;${i % 2}`).join('\n'));
  await succeed(`encrypt long.csv --range=0,1 --keys worker ${toy} --out long.enc`);
  await refuse('eval long.enc --keys worker --out long-result.enc', 2, /keygen --job/);
  expect(existsSync(at('long-result.enc'))).toBe(false);
  await succeed('keygen --keys client --job long.enc --public worker');
  await succeed('eval long.enc --keys worker --out long-result.enc');
  const rows = JSON.parse(await succeed('decrypt long-result.enc --keys client'));
  expect(rows.map(([p]) => p)).toEqual(
    Array.from({ length: 2100 }, (_, i) => expect.closeTo(1 / (1 + Math.exp(i % 2)), 5)),
  );
});

test.each([
  ['--causal', 128, (row: number) => (row % 64) + 1],
  ['--masked', 128, (row: number) => (row === 0 ? 64 : 2)],
  ['--masked', 2100, (row: number) => (row === 0 ? 1 : 2)],
])('keys for a %s shape of %i rows serve a table of it', async (flag, rows, lengthOf) => {
  const lengths = Array.from({ length: rows }, (_, row) => lengthOf(row));
  const [client, worker, file] = ['client', 'worker', 'table'].map((name) => `${name}${flag}${rows}`);
  writeFileSync(at(`${file}.json`), JSON.stringify(lengths.map((length) => Array(length).fill(-1))));
  const shape = `--rows ${rows} --dim ${Math.max(...lengths)} --range=-16,0 ${flag} ${toy}`;
  await succeed(`keygen --keys ${client} ${shape} --public ${worker}`);
  await succeed(`encrypt ${file}.json --range=-16,0 --keys ${worker} ${toy} --out ${file}.enc`);
  await succeed(`eval ${file}.enc --keys ${worker} --out ${file}.out`);
  const result = JSON.parse(await succeed(`decrypt ${file}.out --keys ${client}`));
  expect(result.map(([p]) => p)).toEqual(lengths.map((length) => expect.closeTo(1 / length, 4)));
});

test('plan counts the inputs of a causal shape as they are folded', async () => {
  const inputs = async (flag: string) =>
    JSON.parse(await succeed(`plan --rows 4096 --dim 128 --range=-128,0 ${flag} --json`)).circuits[0].ciphertexts;
  expect([await inputs('--causal'), await inputs('--masked')]).toEqual([9, 16]);
});

test('the wrong key, file or bytes give a clear error and no numbers', async () => {
  await succeed(`keygen --keys other ${toy}`);
  await refuse('decrypt result.enc --keys other', 2, /belongs to the key set/);
  await refuse('eval scores.enc --keys other --out x', 2, /belongs to the key set/);
  await refuse('decrypt scores.enc --keys client', 2, /"encrypted probabilities", received "encrypted scores"/);
  await refuse('eval scores.json --keys worker --out x', 2, /scores\.json.*not a ciphermax file/);
  await refuse(`keygen --keys client ${toy} --public other`, 2, /holds a secret key/);

  const bytes = readFileSync(at('result.enc'));
  const secondPart = bytes.indexOf('CIPHRMAX', 1);
  const cases: [Buffer, RegExp][] = [
    [Buffer.alloc(0), /ends before its header/],
    [bytes.subarray(0, secondPart), /ends before part 1/],
    [bytes.subarray(0, -1), /cut short/],
    [Buffer.concat([bytes, bytes]), /goes on/],
    [Buffer.from(bytes).fill(bytes[9000] ^ 4, 9000, 9001), /checksum/],
    [Buffer.from(bytes).fill(255, secondPart + 12, secondPart + 20), /more than any has/],
  ];
  for (const [damaged, message] of cases) {
    writeFileSync(at('damaged.enc'), damaged);
    await refuse('decrypt damaged.enc --keys client', 2, message);
  }
});

test('plan predicts the keys that keygen then makes, and refuses what it cannot deliver', async () => {
  const shape = `--rows 64 --dim 100 --range=-128,0 ${toy}`;
  const { predicted, circuits } = JSON.parse(await succeed(`plan ${shape} --json`));
  expect(circuits).toMatchObject([{ jobs: 1, rows: 64, ciphertexts: 4 }]);
  await succeed(`keygen --keys planned ${shape}`);
  const root = at(`planned/${TOY}/evaluation`);
  const files = readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.key'));
  const bytes = files.reduce((total, name) => total + readFileSync(join(root, name)).length, 0);
  expect(bytes / predicted.keyBytes).toBeCloseTo(1, 2);
  expect(await succeed(`plan ${shape}`)).toMatch(/round +level[^]*accuracy[^]*time[^]*memory[^]*keys/);
  await refuse('plan --rows 4 --dim 128 --range=-128,0 --bits 40', 2, /Cannot deliver 40 bits/);
  await refuse('plan --rows 4 --dim 300000 --range=-1,0', 2, /262144/);
});

test('keys lists the cache, and clears the secret key only when told to', async () => {
  await succeed(`keygen --keys spare ${toy} --rows 1 --dim 2 --range=0,1`);
  expect(await succeed('keys --keys spare')).toMatch(/insecure-n12 +[0-9a-f]{16} +yes +[1-9]/);
  expect(await succeed('keys --keys spare --clear')).toMatch(/yes +0 /);
  expect(await succeed('keys --keys spare --clear-secret')).toMatch(/no keys/);
});

test('every command has an example in its help, and a mistyped one gets a suggestion', async () => {
  const names = [...(await succeed('--help')).split('Commands:')[1].matchAll(/^ {2}(\w+)/gm)].map(([, name]) => name);
  expect(names).toEqual(expect.arrayContaining(['generate', 'softmax', 'plan', 'worker', 'batch', 'doctor', 'bench']));
  for (const name of names.filter((name) => name !== 'help')) {
    expect(await succeed(`${name} --help`)).toMatch(new RegExp(`Examples?:\\n  ciphermax ${name}`));
  }
  await refuse('sofmax', 2, /Did you mean softmax/);
});
