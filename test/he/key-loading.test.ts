import { checkPrimeSync, createHash } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { expandSeed } from '../../he/random.js';
import { loadAddon } from '../../he/ring/addon.js';
import { packedSize, packKey, readPacked, unpackKey, writeUniform } from '../../he/ring/limbs.js';
import { Ring } from '../../he/ring/ring.js';
import { KERNEL_RINGS } from './kit.js';
import { runCase } from './operations.js';

const BASIS = { limbs: 5, special: 2 };
const ITEMS = 3;

function open(params, kernels?: string) {
  const ring = Ring.open(params, { device: 'cpu', kernels, threads: 3 });
  onTestFinished(() => ring.close());
  return ring;
}

/** A seed, the items and room for a checksum. */
function partsOf(ring: Ring, number: number) {
  const seed = expandSeed(new Uint8Array(32), number, 0, 32);
  const items = Array.from({ length: ITEMS }, (_, item) => {
    const [source, bytes] = [ring.allocate(BASIS), Buffer.alloc(packedSize(ring.params, BASIS))];
    writeUniform(ring, source, seed, 5 + item);
    readPacked(ring, source, bytes);
    return bytes;
  });
  return [seed, ...items];
}

const pack = (ring: Ring, parts) => packKey(ring, BASIS, ITEMS, Buffer.concat([...parts, Buffer.alloc(32)]));

/** Primes far from a power of two, so that a candidate in a few hundred is rejected, or most tiles have some. */
const rejecting = () => {
  const params = KERNEL_RINGS['the toy ring']();
  const below = (start: bigint) => {
    let q = start - (start % 8192n) + 1n;
    while (!checkPrimeSync(q)) q -= 8192n;
    return q;
  };
  const shares = [511n, 510n, 500n, 300n, 509n, 400n, 505n];
  return { ...params, primes: shares.map((share) => below(share << 39n)) };
};

describe.each(Object.entries({ ...KERNEL_RINGS, 'primes that reject candidates': rejecting }))(
  'on %s',
  (_, paramsOf) => {
    test.for(loadAddon().kernelPaths())('a packed key switches as its words do, on the %s path', (path) => {
      const ring = open(paramsOf(), path);
      const stored = [1, 2, 3].map((number) => partsOf(ring, number));
      const resultsWith = (keys) =>
        runCase(ring, (_, make) => {
          const steps = [{ galois: 1 }, ...keys.map((key, i) => ({ galois: 5 + 2 * i, key }))];
          const weights = [1, 2].map(() => steps.map(() => make({ ...BASIS, polys: 1 })));
          return [
            ring.switchKeys(make({ count: 5, limbs: 2 }), { ...BASIS, limbs: 2 }, steps),
            ring.switchKeys(make(), BASIS, steps),
            ...ring.switchAndWeigh(make({ count: 2 }), BASIS, steps, weights),
            ring.rescale(5, { products: [[make({ count: 2 }), make()]] }, () => keys[0]),
          ];
        });
      expect(resultsWith(stored.map((parts) => pack(ring, parts)))).toEqual(
        resultsWith(stored.map((parts) => unpackKey(ring, BASIS, parts))),
      );
    });

    test('a key is refused if its last word is not reduced', () => {
      const ring = open(paramsOf());
      const parts = partsOf(ring, 1);
      parts[ITEMS].fill(255, parts[ITEMS].length - 8);
      expect(() => pack(ring, parts)).toThrow('larger than its modulus');
    });
  },
);

test('a packed key serves as nothing but a key, and needs all its bytes', () => {
  const ring = open(KERNEL_RINGS['the toy ring']());
  const parts = partsOf(ring, 1);
  expect(() => ring.sum(BASIS, { terms: [[pack(ring, parts), 1n]] })).toThrow('no polynomial');
  expect(() => packKey(ring, BASIS, ITEMS, Buffer.concat(parts))).toThrow('do not fit');
});

test('checksums that are taken side by side are those of SHA-256', (context) => {
  const ring = open(KERNEL_RINGS['the toy ring']());
  const parts = partsOf(ring, 1);
  const checksums = ring.native!.checksums(parts);
  context.skip(checksums === undefined, 'This Node lends the addon no OpenSSL.');
  expect(Buffer.from(checksums!)).toEqual(
    Buffer.concat(parts.map((part) => createHash('sha256').update(part).digest())),
  );
});

test('items that share the tiles of a key each get their own result', () => {
  const ring = open(KERNEL_RINGS['the widest and the narrowest primes']());
  const steps = [{ galois: 1 }, { galois: 5, key: pack(ring, partsOf(ring, 1)) }];
  const one = ring.lift({ ...BASIS, words: 1 }, () => Float64Array.of(1));
  const bytesOf = (poly, item: number) => {
    const bytes = Buffer.alloc(packedSize(ring.params, BASIS));
    readPacked(ring, poly, bytes, { item, poly: 1 });
    return bytes.toString('base64');
  };
  const switched = (streams: number[]) => {
    const input = ring.allocate({ ...BASIS, count: streams.length, polys: 2 });
    streams.forEach((stream, item) =>
      [0, 1].forEach((poly) => writeUniform(ring, input, new Uint8Array(32), 2 * stream + poly, { item, poly })),
    );
    const results = [
      ring.switchKeys(input, BASIS, steps, input),
      ...ring.switchAndWeigh(input, BASIS, steps, [[one, one]]),
    ];
    return streams.map((_, item) => results.map((result) => bytesOf(result, item)));
  };
  const streams = [0, 1, 2, 3, 4, 5];
  expect(switched(streams)).toEqual(streams.flatMap((stream) => switched([stream])));
});
