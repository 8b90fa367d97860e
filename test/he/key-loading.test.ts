import { createHash } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { expandSeed } from '../../he/random.js';
import { packedSize, readPacked, writeKey, writePacked, writeUniform } from '../../he/ring/limbs.js';
import type { Poly } from '../../he/ring/poly.js';
import { Ring } from '../../he/ring/ring.js';
import { KERNEL_RINGS } from './kit.js';

const SHAPE = { count: 2, polys: 2, limbs: 3, special: 2 };
const seed = expandSeed(new Uint8Array(32), 7, 0, 32);

describe.each(Object.entries(KERNEL_RINGS))('on %s, a key that is loaded on all threads', (_, paramsOf) => {
  function open() {
    const ring = Ring.open(paramsOf(), { device: 'cpu', threads: 3 });
    onTestFinished(() => ring.close());
    const packed = (poly: Poly, item: number, which: number) => {
      const bytes = Buffer.alloc(packedSize(ring.params, SHAPE));
      readPacked(ring, poly, bytes, { item, poly: which });
      return bytes;
    };
    const source = ring.allocate(SHAPE);
    const items = [0, 1].map((item) => {
      writeUniform(ring, source, seed, 5 + item, { item, poly: 0 });
      return packed(source, item, 0);
    });
    return { ring, packed, items };
  }

  test('equals one that is loaded limb by limb, and comes with its checksum', (context) => {
    const { ring, packed, items } = open();
    const [fast, slow] = [ring.allocate(SHAPE), ring.allocate(SHAPE)];
    const checksum = writeKey(ring, fast, [seed, ...items], items[0]);
    context.skip(checksum === undefined, 'This Node lends the addon no cipher.');
    expect(Buffer.from(checksum!)).toEqual(createHash('sha256').update(items[0]).digest());
    items.forEach((bytes, item) => {
      writePacked(ring, slow, bytes, { item, poly: 0 });
      writeUniform(ring, slow, seed, item, { item, poly: 1 });
      for (const poly of [0, 1]) expect(packed(fast, item, poly).equals(packed(slow, item, poly))).toBe(true);
    });
  });

  test('is refused if its last word is not reduced', () => {
    const { ring, items } = open();
    items[1].fill(255, items[1].length - 8);
    expect(() => writeKey(ring, ring.allocate(SHAPE), [seed, ...items], seed)).toThrow('larger than its modulus');
  });
});
