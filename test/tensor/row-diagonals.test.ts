import { expect, onTestFinished, test } from 'vitest';
import { RowDiagonals } from '../../tensor/circuit/row-diagonals.js';
import { cacheLayout, ciphertextsOf, logSlotsOf, pack, rowMajor, unpack } from '../../tensor/packing/layout.js';
import { sizeOf } from '../../tensor/shape.js';
import { worstError } from '../compare.js';
import { openKit, uniform } from '../he/kit.js';

const scale = 2 ** 38;

test.each([
  ['fewer queries than channels, and a cache of three ciphertexts', [7, 1, 3, 24], 37],
  ['as many queries as channels, in two sequences', [4, 2, 2, 4], 9],
])('queries meet a cache on ciphertexts, with %s', (_, shape, rows) => {
  const { params, ring, ev, encrypt, decrypt } = openKit();
  onTestFinished(() => ring.close());
  const logSlots = logSlotsOf(params);
  const [queries, sequences, heads, channels] = shape;
  const groups = sequences * heads;
  const operand = rowMajor(shape);
  const cache = cacheLayout(logSlots, shape.with(0, rows));
  const scores = {
    shape: [queries, sequences, heads, rows],
    bits: [operand.bits[3].slice(0, operand.bits[0].length), operand.bits[1], operand.bits[2], cache.bits[0]],
  };
  const [q, k, p] = [operand, cache, scores].map((layout, seed) => uniform(sizeOf(layout.shape), seed));
  const dots = new Float64Array(p.length);
  const mixed = new Float64Array(q.length);
  p.forEach((weight, i) => {
    const row = Math.floor(i / rows);
    const key = (i % rows) * groups + (row % groups);
    for (let c = 0; c < channels; c++) {
      dots[i] += q[row * channels + c] * k[key * channels + c];
      mixed[row * channels + c] += weight * k[key * channels + c];
    }
  });

  const encrypted = (layout, values, at) => {
    const slotsOf = (number) => pack(logSlots, layout, number, (element) => values[element]);
    return Object.fromEntries(ciphertextsOf(logSlots, layout).map((n) => [n, encrypt(slotsOf(n), 3, at)]));
  };
  const run = (part, first, layout) => {
    const step: any = { part, operand, keys: cache.bits[0], level: 1, scale: scale / 16 };
    const results = new RowDiagonals(ev, step).run(first, encrypted(cache, k, scale));
    return unpack(
      logSlots,
      layout,
      results.map(([, c]) => decrypt(c)),
    );
  };
  expect(worstError(run('dots', encrypted(operand, q, scale), scores), dots)).toBeLessThan(1e-4);
  expect(worstError(run('mix', encrypted(scores, p, params.scale), operand), mixed)).toBeLessThan(1e-4);
});
