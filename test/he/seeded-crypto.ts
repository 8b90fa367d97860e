import type * as Crypto from 'node:crypto';

/** node:crypto with a fixed stream in place of the system's generator, so that noise is the same in every run. */
export function seededCrypto(crypto: typeof Crypto) {
  const stream = crypto.createCipheriv('aes-256-ctr', new Uint8Array(32).fill(7), new Uint8Array(16));
  const randomBytes = (count: number) => stream.update(new Uint8Array(count));
  let [held, at] = [Buffer.alloc(0), 0];
  const randomInt = (bound: number) => {
    if (at === held.length) [held, at] = [randomBytes(2 ** 16), 0];
    return held.readUInt32LE((at += 4) - 4) % bound;
  };
  return { ...crypto, randomBytes, randomInt };
}
