import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { KeyFolder } from '../../he/keys/key-folder.js';
import { TO_SPARSE } from '../../he/keys/key-id.js';
import { Keyring } from '../../he/keys/keyring.js';
import { paramsNamed } from '../../he/params.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';

vi.mock('node:fs', async (original) => {
  const real = await original<typeof fs>();
  return { ...real, statfsSync: vi.fn(real.statfsSync) };
});

const released = join(PACKAGE_ROOT, 'test/fixtures/v1/keys', TOY);
const secretIn = (folder) => fs.readFileSync(join(folder, 'secret.key'));
const hasSecret = (folder) => fs.existsSync(join(folder, 'secret.key'));
const openDefault = (root?) => new KeyFolder(paramsNamed(TOY), root);
const makeKeys = async (keys?) => (await Keyring.open({ params: TOY, keys }, 'create')).close();
const run = (...args) => promisify(execFile)(process.execPath, [join(PACKAGE_ROOT, 'dist/cli/main.js'), ...args]);
const onLinux = test.runIf(process.platform === 'linux');

let home, cached, kept, warnings;
beforeEach(() => {
  home = newFolder();
  vi.stubEnv('CIPHERMAX_CACHE', '');
  vi.stubEnv('XDG_CACHE_HOME', join(home, 'cache'));
  vi.stubEnv('XDG_DATA_HOME', join(home, 'data'));
  cached = join(home, 'cache/ciphermax/keys', TOY);
  kept = join(home, 'data/ciphermax/keys', TOY);
  fs.cpSync(released, cached, { recursive: true });
  warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
});
afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
  vi.mocked(fs.statfsSync).mockReset();
});

onLinux('the secret key moves by itself, and outlives the cache with the same public key', async () => {
  const before = await openDefault(join(released, '..')).publicDigest();
  const folder = openDefault();
  expect([folder.path, folder.cachedPath, hasSecret(cached)]).toEqual([kept, cached, false]);
  expect(fs.statSync(folder.secretPath).mode & 0o777).toBe(0o600);

  fs.rmSync(join(home, 'cache'), { recursive: true });
  const keyring = await Keyring.open({ params: TOY }, 'create');
  await keyring.addKeys([TO_SPARSE]).finally(() => keyring.close());
  expect(fs.readdirSync(keyring.folder.evaluationPath(keyring.owner))).toHaveLength(1);
  expect(fs.readdirSync(kept).sort()).toEqual(['public.key', 'secret.key']);
  expect([secretIn(kept).equals(secretIn(released)), await openDefault().publicDigest()]).toEqual([true, before]);
  expect(warnings).not.toHaveBeenCalled();
});

onLinux('processes that start together on another file system agree on the old key', async () => {
  const elsewhere = fs.mkdtempSync('/dev/shm/ciphermax-test-');
  vi.stubEnv('XDG_DATA_HOME', elsewhere);
  try {
    const runs = await Promise.all([1, 2, 3].map(() => run('keygen', '--params', TOY)));
    const { keyFingerprint } = await openDefault(join(released, '..')).owner();
    for (const { stdout } of runs) expect(stdout).toContain(`${keyFingerprint} is in ${elsewhere}`);
    expect([fs.readdirSync(join(elsewhere, 'ciphermax')), hasSecret(cached)]).toEqual([['keys'], false]);
  } finally {
    fs.rmSync(elsewhere, { recursive: true });
  }
});

onLinux('a move that a kill cut short is finished', () => {
  fs.cpSync(join(cached, 'secret.key'), join(kept, 'secret.key'));
  expect([fs.existsSync(openDefault().publicPath), hasSecret(cached)]).toEqual([true, false]);
});

onLinux('of two different keys neither is lost, and `keys` names both', async () => {
  await makeKeys(join(home, 'other'));
  fs.cpSync(join(home, 'other', TOY), kept, { recursive: true });
  expect(secretIn(openDefault().path).equals(secretIn(join(home, 'other', TOY)))).toBe(true);
  const aside = /--keys (.*)\.$/.exec(warnings.mock.calls[0][0])![1];
  expect(secretIn(openDefault(aside).path).equals(secretIn(released))).toBe(true);
  expect((await run('keys')).stdout).toContain(aside);
});

onLinux('a key that cannot move is used where it is, with a warning', () => {
  fs.writeFileSync(join(home, 'data'), '');
  expect([openDefault().path, hasSecret(cached)]).toEqual([cached, true]);
  expect(warnings.mock.calls[0][0]).toMatch(/stays in the cache folder.*not a folder/);
});

onLinux('a key is not deleted as its own copy where the two folders are linked', () => {
  fs.symlinkSync(join(home, 'cache'), join(home, 'data'));
  expect(hasSecret(openDefault().path)).toBe(true);
});

onLinux('a key stays on the volume of a container that mounts only the cache', () => {
  vi.mocked(fs.statfsSync).mockImplementation((path) => ({ type: path.includes('/cache/') ? 0xef53 : 0x794c7630 }));
  expect([openDefault().path, hasSecret(cached)]).toEqual([cached, true]);
});

onLinux('a program that names the old default folder keeps its key', async () => {
  await makeKeys(join(cached, '..'));
  vi.stubEnv('CIPHERMAX_CACHE', join(home, 'cache/ciphermax'));
  expect([secretIn(openDefault().path).equals(secretIn(released)), hasSecret(cached)]).toEqual([true, false]);
});

onLinux("CIPHERMAX_CACHE and --keys leave the user's own folders alone", async () => {
  await makeKeys(join(home, 'named'));
  vi.stubEnv('CIPHERMAX_CACHE', join(home, 'moved'));
  await makeKeys();
  expect([join(home, 'named', TOY), join(home, 'moved/keys', TOY), cached].map(hasSecret)).toEqual([true, true, true]);
  expect(fs.existsSync(join(home, 'data'))).toBe(false);
});

onLinux("a worker's public keys stay where they are", () => {
  fs.rmSync(join(cached, 'secret.key'));
  expect(openDefault().path).toBe(cached);
});

onLinux('--clear-secret leaves no part of the key set in either folder', async () => {
  expect((await run('keys', '--clear-secret')).stdout).toMatch(/^There are no keys/);
  expect(fs.readdirSync(home, { recursive: true }).filter((name) => name.endsWith('.key'))).toEqual([]);
});
