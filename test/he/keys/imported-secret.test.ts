import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openClient } from '../../../he-entry.js';
import { looksUniformTernary } from '../../../he/keys/ternary.js';
import { paramsNamed } from '../../../he/params.js';
import { Ring } from '../../../he/ring/ring.js';
import { SECRET_KEY_DATA, secretKeyFrame } from '../../../he/seal/bytes.js';
import { newFolder, QUIET_TOY } from '../../attention/support.js';
import { TOY, uniform } from '../kit.js';

const params = paramsNamed(TOY);
const { degree } = params;
const ternary = (length: number, seed: number) => uniform(length, seed, 0, 3).map((x) => Math.floor(x) - 1);
const random = ternary(degree, 1);

function open(keys: string, coefficient: (i: number) => number) {
  const sealSecretKey = secretKeyFrame(degree, [params.primes[0]]);
  const ring = Ring.open(params, { device: 'cpu', threads: 1 });
  const { handle } = ring.lift({ limbs: 1, special: 0 }, () => random.map((_, i) => coefficient(i)));
  ring.native!.read(handle, 0, sealSecretKey.subarray(SECRET_KEY_DATA));
  ring.close();
  return openClient({ ...QUIET_TOY, keys, sealSecretKey });
}

test.each([
  ['all ones', () => 1],
  ['all zeros', () => 0],
  ['without zeros', (i) => random[i] || (i % 2 ? 1 : -1)],
  ['without -1', (i) => Math.abs(random[i])],
  ['sparse', (i) => (i % 8 === 0 ? random[i] : 0)],
  ['-1, 0, 1 in turns', (i) => (i % 3) - 1],
  ['sorted', (i) => Math.floor((3 * i) / degree) - 1],
  ['one half twice', (i) => random[i % (degree / 2)]],
  ['with a 2', (i) => (i === 7 ? 2 : random[i])],
])('a secret that is %s is refused, and nothing is stored', async (_, coefficient) => {
  const keys = newFolder();
  await expect(open(keys, coefficient)).rejects.toMatchObject({
    code: 'BAD_FILE',
    message: expect.stringMatching(/uniform ternary/),
  });
  expect(readdirSync(keys)).toEqual([]);
});

test('uniform ternary secrets are taken', async () => {
  await (await open(newFolder(), (i) => random[i])).close();
  for (let seed = 2; seed < 200; seed++)
    expect(looksUniformTernary(ternary(seed < 6 ? 2 ** 16 : degree, seed))).toBe(true);
});
