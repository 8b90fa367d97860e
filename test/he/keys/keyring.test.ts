import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { keyName } from '../../../he/keys/key-id.js';
import { Keyring } from '../../../he/keys/keyring.js';
import { TOY } from '../kit.js';

vi.mock('node:fs', async (original) => {
  const real = await original<typeof fs>();
  return { ...real, writeFile: vi.fn(real.writeFile) };
});

const IDS = Array.from(
  { length: 9 },
  (_, i) => ({ kind: 'galois', galois: 2 * i + 3, limbs: 2, special: 2, digits: 1 }) as const,
);

async function openKeyring() {
  const keys = fs.mkdtempSync(join(tmpdir(), 'keyring-'));
  const keyring = await Keyring.open({ params: TOY, keys, threads: 1 }, 'create');
  onTestFinished(() => {
    keyring.close();
    fs.rmSync(keys, { recursive: true });
  });
  const { folder, owner } = keyring;
  const whole = () => IDS.filter((id) => folder.digest(folder.evaluationPath(owner, keyName(id)))).length;
  return { keyring, whole, files: () => fs.readdirSync(folder.evaluationPath(owner)).length };
}

test.each([0, 4, 8])(
  'a key that the disk has no room for fails the call, as number %i, and leaves only whole keys',
  async (failing) => {
    const { keyring, whole, files } = await openKeyring();
    const write = vi.mocked(fs.writeFile);
    for (let i = 0; i < failing; i++) write.mockImplementationOnce(write.getMockImplementation()!);
    const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC', syscall: 'write' });
    write.mockImplementationOnce((_file, _bytes, done) => done(full));
    await expect(keyring.addKeys(IDS)).rejects.toMatchObject({
      code: 'OUT_OF_DISK',
      message: expect.stringContaining(keyName(IDS[failing])),
    });
    const made = whole();
    expect(made).toBeGreaterThanOrEqual(failing);
    expect(files()).toBe(made);
    expect(await keyring.addKeys(IDS)).toBe(IDS.length - made);
    expect(whole()).toBe(IDS.length);
  },
);

test('an abort waits for the keys that are being written', async () => {
  const { keyring, whole, files } = await openKeyring();
  const stop = new AbortController();
  const onFraction = (fraction: number) => void (fraction > 0.5 && stop.abort());
  await expect(keyring.addKeys(IDS, { onFraction, signal: stop.signal })).rejects.toMatchObject({ name: 'AbortError' });
  expect([whole(), files()]).toEqual([5, 5]);
});
