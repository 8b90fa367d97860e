import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { diagonalFrameOf, Diagonals, keyAt } from '../../tensor/circuit/diagonals.js';
import { columnMajor, maskLayout } from '../../tensor/lowering/columns.js';
import { ciphertextsOf, logSlotsOf, pack, unpack } from '../../tensor/packing/layout.js';
import { sizeOf } from '../../tensor/shape.js';
import { worstError } from '../compare.js';
import { TOY } from '../he/kit.js';

const params = paramsNamed(TOY);
const logSlots = logSlotsOf(params);
const ev = new Simulator(params);
const scale = 2 ** 38;

const wave = (seed) => (element) => Math.sin(seed * (element + 1) ** 1.5);

function encrypt(layout, value, target) {
  const numbers = ciphertextsOf(logSlots, layout);
  return Object.fromEntries(numbers.map((n) => [n, ev.encode(() => pack(logSlots, layout, n, value), target, 1)]));
}

function decrypt(layout, numbered) {
  const slots = numbered.toSorted(([a], [b]) => a - b).map(([, c]) => ev.decode(c)[0]);
  return unpack(logSlots, layout, slots);
}

test.each([
  ['more channels than tokens, and copies', [16, 1, 1, 40]],
  ['fewer channels than places', [32, 1, 2, 3]],
  ['an odd number of ciphertexts of channels', [32, 2, 3, 20]],
  ['one place a ciphertext', [16, 32, 4, 2]],
  ['heads in several ciphertexts', [16, 64, 3, 1]],
])('scores and their mixing are right with %s', (_, shape) => {
  const [tokens, sequences, heads, channels] = shape;
  const operand = columnMajor(shape);
  const { places, placesEach } = diagonalFrameOf(logSlots, operand);
  const layout = { shape: [tokens, sequences, heads, tokens], bits: [...operand.bits.slice(0, 3), places] };
  const [q, k, p, keyMask] = [1, 2, 3, 4].map(wave);
  const at = (token, group, channel) => (token * sequences * heads + group) * channels + channel;
  const scores = new Float64Array(sizeOf(layout.shape));
  const mixed = new Float64Array(sizeOf(shape));
  scores.forEach((_, i) => {
    const row = Math.floor(i / tokens);
    const [token, group] = [Math.floor(row / (sequences * heads)), row % (sequences * heads)];
    const key = keyAt(tokens, placesEach, token, i % tokens);
    scores[i] = keyMask(key) + (group % heads);
    for (let c = 0; c < channels; c++) {
      scores[i] += q(at(token, group, c)) * k(at(key, group, c)) * 0.25;
      mixed[at(token, group, c)] += p(i) * k(at(key, group, c));
    }
  });

  const maskAt = (i) => keyMask(keyAt(tokens, placesEach, Math.floor(i / placesEach / sequences), i % placesEach));
  const mask = encrypt(maskLayout(logSlots, shape), maskAt, { level: 2, scale: params.scale })[0];
  const keys = encrypt(operand, k, { level: 4, scale });
  const diagonals = new Diagonals(ev, operand);
  const step: any = { level: 1, scale: scale / 64, gain: 0.25, offsets: [0, 1, 2, 3] };
  const queries = encrypt(operand, q, { level: 2, scale });
  expect(worstError(decrypt(layout, diagonals.scores(step, queries, keys, mask)), scores)).toBeLessThan(1e-4);
  const probabilities = encrypt(layout, p, { level: 2, scale: params.scale });
  expect(worstError(decrypt(operand, diagonals.mix(step, probabilities, keys)), mixed)).toBeLessThan(1e-4);
});

test("a token's places hold each key once", () => {
  const keys = Array.from({ length: 32 }, (_, place) => keyAt(32, 4, 5, place));
  expect(keys.toSorted((a, b) => a - b)).toEqual([...keys.keys()]);
});
