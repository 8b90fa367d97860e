import { execFileSync } from 'node:child_process';
import { appendFileSync, cpSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import { afterAll, describe, expect, test } from 'vitest';
import { Masking } from '../../gateway/masking.js';
import { Turns } from '../../gateway/turns.js';
import { UsageBook } from '../../gateway/usage.js';
import { addUser, readUsers, UserDirectory } from '../../gateway/users.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { Ring } from '../../he/ring/ring.js';
import { startCli, stopAllProcesses } from '../../scripts/queue/processes.js';
import { MERGED_ALARM, mergedAlarmRings } from '../../tensor/circuit/merged-alarm.js';
import { GAP } from '../../tensor/circuit/steep-checks.js';
import { rowMajor } from '../../tensor/packing/layout.js';
import { scratch } from '../queue/support.js';
import { toyKeyring, toyOwner } from './support.js';

afterAll(stopAllProcesses);

async function cli(...args: string[]) {
  const command = startCli(args);
  return { code: await command.ended, stdout: command.stdout, stderr: command.stderr };
}

test('a user with many jobs gets no more turns than one with a few, and one that gives up takes none', async () => {
  const turns = new Turns();
  const order: string[] = [];
  const stop = new AbortController();
  const job = (user: string, signal = new AbortController().signal) =>
    turns.take(user, signal, () => breathe(order.push(user)));
  const jobs = [...'aaaabb'].map((user) => job(user));
  const abandoned = job('c', stop.signal);
  stop.abort('gone');
  await expect(abandoned).rejects.toBe('gone');
  await Promise.all([...jobs, job('d')]);
  expect(order.join('')).toBe('abdabaa');
  expect(turns.waiting).toBe(0);
});

describe('masking', async () => {
  const keyring = await toyKeyring();
  const { params } = keyring.owner;
  const ring = Ring.open(params, { device: 'cpu', threads: 1 });
  const masking = new Masking(ring);
  const read = (c) => keyring.decryptor.decrypt(c);
  const INTERVAL = { level: 1, scale: 4 * params.scale * GAP };
  function alarm({ level, scale }, ...values: number[]) {
    // A fresh ciphertext cannot have so large a scale.
    const fresh = keyring.encryptor.encrypt(Float64Array.from(values), { level, scale: 2 ** 36 });
    const given = upload(ring, [fresh]);
    const poly = ring.sum({ limbs: level + 1, special: 0 }, { terms: [[given.poly, BigInt(scale / 2 ** 36)]] });
    return download(ring, { ...given, poly, scale })[0];
  }
  const rms = (slots: Float64Array) => Math.hypot(...slots) / Math.sqrt(slots.length);
  function imaginary(c) {
    const basis = { limbs: 1, special: 0 };
    const minusI = ring.lift(basis, () => ({ re: Float64Array.of(0), im: Float64Array.of(-1), scale: 1 }));
    const given = upload(ring, [c]);
    return read(download(ring, { ...given, poly: ring.sum(basis, { products: [[given.poly, minusI]] }) })[0]);
  }

  test('leaves the elements as they were, and buries padding, copies and imaginary parts', () => {
    const given = alarm({ level: 0, scale: 2 ** 38 }, 1, 2, 3, 0);
    const [masked] = masking.maskOutput([given], rowMajor([3]));
    expect([...read(masked).slice(0, 3)]).toEqual([1, 2, 3].map((value) => expect.closeTo(value, 6)));
    expect(rms(imaginary(given))).toBeLessThan(1e-6);
    for (const buried of [read(masked).slice(3), imaginary(masked)]) expect(rms(buried)).toBeGreaterThan(4000);
    expect(read(masking.maskOutput([given], rowMajor([3]))[0])[3]).not.toBeCloseTo(read(masked)[3], 3);
  });

  test('one loud check rings among any number of quiet ones, even where it fills all slots and wraps around', () => {
    const quiet = [alarm(INTERVAL, 100_000 / GAP), alarm(MERGED_ALARM, 0.05), alarm(INTERVAL, 50_000 / GAP, 0)];
    const merged = masking.mergeAlarms(quiet);
    expect(mergedAlarmRings(read(merged))).toBe(false);
    expect(rms(imaginary(merged))).toBeGreaterThan(100);
    const oneSlot = [0.99, ...Array<number>(params.slots - 1).fill(0)];
    const loud = [
      alarm(MERGED_ALARM, ...oneSlot),
      ...[oneSlot, [256], [256 / 1.5], [1e7]].map((v) => alarm(INTERVAL, ...v)),
    ];
    for (const one of loud) expect(mergedAlarmRings(read(masking.mergeAlarms([one])))).toBe(true);
  });
});

describe('users', () => {
  test('the commands print a token once, keep its hash in a private file, and revoke it', async () => {
    const users = join(scratch(), 'users.json');
    const added = await cli('user', 'add', 'clinic', '--users', users, '--jobs', '2', '--key-mb', '5');
    expect(added).toEqual({ code: 0, stdout: expect.stringMatching(/^cmx_[\w-]{43}\n$/), stderr: '' });
    const token = added.stdout.trim();
    expect(readFileSync(users, 'utf8')).not.toContain(token.slice(4));
    expect(statSync(users).mode & 0o777).toBe(0o600);
    const directory = new UserDirectory(users);
    expect(directory.withToken(token)!.limits).toMatchObject({ jobs: 2, keyBytes: 5e6, conversations: 16 });
    await expect(addUser(users, 'clinic')).rejects.toThrow(/has the user clinic already/);
    await expect(addUser(users, '../x')).rejects.toMatchObject({ code: 'BAD_ARGUMENT' });
    expect((await cli('user', 'remove', 'clinic', '--users', users)).code).toBe(0);
    expect(directory.withToken(token)).toBeUndefined();
  });

  test('users who are added at once are all kept, and a misspelt limit is refused', async () => {
    const users = join(scratch(), 'users.json');
    writeFileSync(users, '');
    await Promise.all([...'abcdef'].map((name) => addUser(users, name, { jobs: 1 })));
    expect(readUsers(users)).toHaveLength(6);
    writeFileSync(users, readFileSync(users, 'utf8').replace('"jobs"', '"job"'));
    expect(() => readUsers(users)).toThrow(/bad "users.0.limits"/);
  });

  test('the users and the usage of version 1 open', async () => {
    const { stdout } = await cli('user', 'list', '--users', 'test/fixtures/gateway-v1/users.json');
    expect(stdout).toMatch(/^clinic +2027-\S+ +\d+ +600 +4 +1 +3$/m);
    const directory = new UserDirectory('test/fixtures/gateway-v1/users.json');
    expect(directory.withToken(readFileSync('test/fixtures/gateway-v1/token.txt', 'utf8'))!.name).toBe('clinic');
  });

  test('usage survives a line that a crash cut short, and counts a call once', async () => {
    const folder = scratch();
    cpSync('test/fixtures/gateway-v1/users.json', join(folder, 'users.json'));
    const [user] = readUsers(join(folder, 'users.json'));
    const book = new UsageBook(folder);
    const call = { kind: 'call', model: 'm', call: 'c', tokens: 3 } as const;
    await book.record(user, call);
    const usage = join(folder, 'users', user.id, 'usage');
    appendFileSync(join(usage, readdirSync(usage)[0]), '{"version":1,"kind":"jo');
    expect(book.today(user).calls).toBe(1);
    await new UsageBook(folder).record(user, { kind: 'job', model: 'm', call: 'c', workerSeconds: 600 });
    await book.record(user, call);
    expect(book.today(user)).toEqual({ calls: 1, tokens: 3, jobs: 1, workerSeconds: 600 });
    expect(() => book.checkSeconds(user)).toThrow(/today's 600 worker seconds/);
  });
});

test("a gateway serves HTTPS, and refuses a key that is not its certificate's", async () => {
  const owner = toyOwner('test/fixtures/model-v1/server');
  const [cert, key] = ['cert.pem', 'key.pem'].map((name) => join(owner.folder, name));
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=IP:127.0.0.1'];
  const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', key];
  execFileSync('openssl', ['req', '-x509', ...newKey, '-out', cert, ...subject], { stdio: 'pipe' });
  const headers = { authorization: `Bearer ${await owner.add('ann')}` };
  await expect(owner.serve('--tls-cert', cert, '--tls-key', cert)).rejects.toThrow(/not a certificate and its key/);
  const { url } = await owner.serve('--tls-cert', cert, '--tls-key', key);
  const answer: any = await new Promise((resolve) =>
    get(`${url}/v1/models`, { ca: readFileSync(cert), headers }, resolve),
  );
  expect(answer.statusCode).toBe(200);
});
