// What the commands check of keys and results that have been in other hands.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { openClient } from '../../he-entry.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { worstBits } from '../compare.js';
import { expectedSoftmax, gridBitsOf, newFolder, QUIET_TOY } from '../attention/support.js';
import { TOY, uniform } from '../he/kit.js';

const cwd = newFolder();
const at = (name: string) => join(cwd, name);
const publicKey = (folder: string) => at(`${folder}/${TOY}/public.key`);
const sha256 = (bytes: Uint8Array) => createHash('sha256').update(bytes).digest();
const scores = uniform(16, 1, -1, 0);

function run(line: string, status = 0) {
  const args = [join(PACKAGE_ROOT, 'dist/cli/main.js'), ...line.split(' '), '--params', TOY];
  const result = spawnSync(process.execPath, args, { cwd, encoding: 'utf8' });
  expect(result.status, result.stderr).toBe(status);
  return result;
}

/** A container with another header or payload, and a checksum to match. */
function resealed(container: Buffer, change: (parts: { header: any; payload: Buffer }) => unknown) {
  const start = 20 + container.readUInt32LE(8);
  const header = JSON.parse(container.toString('utf8', 20, start));
  const parts = { header, payload: Buffer.from(container.subarray(start, -32)) };
  change(parts);
  const json = Buffer.from(JSON.stringify(header));
  const body = Buffer.concat([container.subarray(0, 20), json, parts.payload]);
  body.writeUInt32LE(json.length, 8);
  return Buffer.concat([body, sha256(body)]);
}

const underOurName = () =>
  resealed(readFileSync(publicKey('client')), ({ payload }) => {
    readFileSync(publicKey('other')).copy(payload, 0, readFileSync(publicKey('other')).length - 32 - payload.length);
  });

beforeAll(() => {
  writeFileSync(at('scores.json'), JSON.stringify([[...scores]]));
  run('keygen --keys other');
  run('keygen --keys client');
  run('encrypt scores.json --range=-1,0 --bits 27 --keys client --out scores.enc');
  run('eval scores.enc --keys client --out result.enc');
});

test('keygen --public replaces keys that were swapped, and all sides print the digest of the public key', () => {
  const digest = sha256(readFileSync(publicKey('client'))).toString('hex');
  expect(run('keygen --keys client --public worker').stdout).toContain(digest);
  const names = readdirSync(at('worker'), { recursive: true, encoding: 'utf8' });
  const square = names.find((name) => name.includes('square'))!;
  writeFileSync(at(`worker/${square}`), readFileSync(at(`worker/${square}`)).fill(0, 500, 600));
  writeFileSync(publicKey('worker'), underOurName());
  expect(run('keys --keys worker').stdout).toContain(sha256(underOurName()).toString('hex'));

  expect(run('keygen --keys client --public worker').stderr).toMatch(/differed from yours[^]*Replaced 1 evaluation/);
  expect(readFileSync(at(`worker/${square}`)).equals(readFileSync(at(`client/${square}`)))).toBe(true);
  expect(run('encrypt scores.json --range=-1,0 --keys worker --out public.enc').stderr).toContain(digest);
});

test.each([
  ["another's", () => readFileSync(publicKey('other'))],
  ["another's under our name", underOurName],
  [
    'changed at its last prime',
    () => resealed(readFileSync(publicKey('client')), (p) => p.payload.fill(0, p.payload.length - 7)),
  ],
])('a public key that is %s is noticed beside the secret key', async (name, make) => {
  cpSync(at('client'), at('swapped'), { recursive: true });
  writeFileSync(publicKey('swapped'), make());
  const message = /public\.key: This is not a public key of the secret key.*Delete it/;
  await expect(openClient({ ...QUIET_TOY, keys: at('swapped') })).rejects.toThrow(message);
  if (name !== "another's under our name") return;
  for (const line of ['keygen --public copy', 'keygen --job scores.enc --public copy', 'keys']) {
    expect(run(`${line} --keys swapped`, 2).stderr).toMatch(message);
  }
  run('decrypt result.enc --keys swapped');
  rmSync(publicKey('swapped'));
  run('keygen --keys swapped');
});

test('decrypt rounds as finely as encrypt was asked to, says so, and can be overruled', () => {
  const { stdout, stderr } = run('decrypt result.enc --keys client');
  const [[fine], expected] = [JSON.parse(stdout), expectedSoftmax(scores, 16)];
  expect([gridBitsOf(fine), stderr]).toEqual([29, expect.stringMatching(/asks for 27 bits/)]);
  expect(worstBits(fine, expected)).toBeGreaterThan(27);
  expect(gridBitsOf(JSON.parse(run('decrypt result.enc --keys client --bits 19').stdout)[0])).toBe(24);
});

test.each([
  ['a little off', 1.01, (head) => head],
  ['far off, in a file that names no scale', 2 ** -10, (head) => delete head.targets],
  ['far off, in a file that names that scale', 2 ** -10, (head) => (head.targets[0].scale *= 2 ** -10)],
])('decrypt refuses a scale that is %s', (_, factor, changeHead) => {
  const bytes = readFileSync(at('result.enc'));
  const second = bytes.indexOf('CIPHRMAX', 1);
  const head = resealed(bytes.subarray(0, second), ({ header }) => changeHead(header));
  const part = resealed(bytes.subarray(second), ({ header }) => (header.ciphertexts[0].scale *= factor));
  writeFileSync(at('changed.enc'), Buffer.concat([head, part]));
  expect(run('decrypt changed.enc --keys client', 1)).toMatchObject({
    stdout: '',
    stderr: expect.stringMatching(/where its circuit ends.*--clear-secret/),
  });
});

const canLimit = process.platform === 'linux' && !process.env.LD_PRELOAD;

test.skipIf(!canLimit).each([
  ['-d', 'VmData'],
  ['-v', 'VmSize'],
])('keygen under ulimit %s runs out of memory in good order, until it has enough', (flag, field) => {
  const status = "fs.promises.readFile('/proc/self/status', 'latin1').then(console.log)";
  const bare = Number(
    RegExp(`${field}:\\s+(\\d+)`).exec(spawnSync(process.execPath, ['-e', status]).stdout.toString())![1],
  );
  const keygen = `keygen --keys limited${flag} --params ${TOY} --threads 2 --rows 1 --dim 2 --range=0,1`.split(' ');
  const causes = new Set<string>();
  for (let kilobytes = bare + 40e3; ; kilobytes += 45e3) {
    expect(kilobytes).toBeLessThan(bare + 2e6);
    const script = `ulimit -c 0 && ulimit ${flag} ${kilobytes} && exec "$@"`;
    const command = [process.execPath, join(PACKAGE_ROOT, 'dist/cli/main.js'), ...keygen];
    const { status, stderr } = spawnSync('sh', ['-c', script, 'sh', ...command], { cwd, encoding: 'utf8' });
    if (status === 0) break;
    expect([status, stderr]).toEqual([1, expect.stringMatching(`more memory, and \`ulimit ${flag}\` leaves`)]);
    causes.add(/error: (.*) needs/.exec(stderr)![1]);
  }
  expect(causes).toContain('Opening the keys');
  const files = readdirSync(at(`limited${flag}`), { recursive: true, encoding: 'utf8' });
  expect(files.filter((name) => name.endsWith('.tmp'))).toEqual([]);
});

test('nobody is advised to make a new secret key in the place of a missing or damaged one', () => {
  expect(run('decrypt result.enc --keys nowhere', 2).stderr).toMatch(/A new key cannot read/);
  cpSync(at(`client/${TOY}/secret.key`), at(`damaged/${TOY}/secret.key`));
  writeFileSync(at(`damaged/${TOY}/secret.key`), 'CIPH');
  expect(run('decrypt result.enc --keys damaged', 2).stderr).toMatch(/secret\.key: .*Restore it from a backup/);
});
