import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { loadAddon } from '../../he/ring/addon.js';
import { checkKernels } from '../../he/ring/device-check.js';

const params = paramsNamed('n16');

/** An addon whose "faulty" kernels are the portable ones, but for one bit of one operation's result. */
function addonThatSpoils(method: string) {
  const { Device } = loadAddon();
  function Faulty(logDegree: number, primes: BigUint64Array, { kernels }) {
    const native = new Device(logDegree, primes, { kernels: 'portable', threads: 1 });
    const spoiled = (out, ...rest) => {
      native[method](out, ...rest);
      const [handle, bytes] = [[out].flat()[0], new Uint8Array(8 * 2 ** logDegree)];
      native.read(handle, 0, bytes);
      bytes[800] ^= 1;
      native.write(handle, 0, bytes);
    };
    return new Proxy({}, { get: (_, name) => (kernels === 'faulty' && name === method ? spoiled : native[name]) });
  }
  return { Device: Faulty } as any;
}

test.each([
  ['sumProducts', 'a sum of products'],
  ['switchKeys', 'a key switch'],
  ['divide', 'a division'],
  ['rescale', 'a rescaled product'],
  ['raise', 'a modulus raising'],
])('kernels that get one bit of %s wrong are refused', (method, operation) => {
  const message = expect.stringMatching(new RegExp(`faulty kernels .* for ${operation}.*CIPHERMAX_KERNELS=portable`));
  expect(() => checkKernels(addonThatSpoils(method), params, 'faulty')).toThrow(
    expect.objectContaining({ code: 'DEVICE_FAILED', message }),
  );
});

test('kernels that have passed are not checked again', () => {
  checkKernels(addonThatSpoils('nothing'), params, 'sound');
  expect(() => checkKernels({} as any, params, 'sound')).not.toThrow();
});
