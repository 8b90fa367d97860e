import { afterAll, describe, expect, test } from 'vitest';
import { FACTORED_SCALE } from '../../he/bootstrap/factored-cosine.js';
import { bootstrapError, bootstrapInputLevel, sharedPrimeError } from '../../he/bootstrap/layout.js';
import { highestBootstrapLevel, SINE_DEPTH } from '../../he/bootstrap/layout.js';
import { evaluateSine, SINE_GAIN } from '../../he/bootstrap/sine.js';
import type { BootstrapRequest } from '../../he/evaluator.js';
import { download, upload } from '../../he/formats/ciphertexts.js';
import { keyName } from '../../he/keys/key-id.js';
import { paramsNamed } from '../../he/params.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { worstBits } from '../compare.js';
import { openKit, uniform } from './kit.js';

const { params, ring, holder, ev, encrypt, decrypt } = openKit();
afterAll(() => ring.close());

const sizesUpTo = (slots: number) => Array.from({ length: Math.log2(slots) + 1 }, (_, bits) => 2 ** bits);

// A bootstrap meets the large multiples too seldom for a test to see them.
test.each([
  [4, 26],
  [10, 24.5],
  [16, 20.3],
])('the sine removes multiples up to %i, to %d bits', (most, bits) => {
  const x = uniform(params.slots, most, -1 / 12, 1 / 12).map((part, i) => (i % (2 * most + 1)) - most + part);
  const inside = x.map((value) => Math.max(-16, Math.min(16, value)));
  const input = encrypt(
    inside.map((value) => value * SINE_GAIN),
    SINE_DEPTH + 1,
    params.scale * Math.sqrt(FACTORED_SCALE),
  );
  const sines = decrypt(ev.rescale(evaluateSine(ev, input, { level: 1, scale: params.scale })));
  expect(
    worstBits(
      sines.map((value) => value / 2),
      (i) => Math.sin(2 * Math.PI * inside[i]),
    ),
  ).toBeGreaterThan(bits);
});

describe('a bootstrap', () => {
  const promised = -Math.log2(4 * bootstrapError(params).worst);
  const request = (slots: number, level = 3) => ({ slots, amplitude: 4, level, scale: params.scale }) as const;
  const sineOf = (values: Float64Array) => (i: number) => 4 * Math.sin(values[i % values.length] / 4);

  test.each(sizesUpTo(params.slots))('takes %i slots up the chain, within the error that plans assume', (slots) => {
    const values = uniform(slots, slots, -2, 2);
    // Each tier of keys takes a while to make, so most sizes try the lowest alone.
    const levels = [0, 8, 9, highestBootstrapLevel(params, slots)];
    for (const level of levels.slice(0, slots === 1 || slots === 256 ? 4 : 2)) {
      const input = encrypt(values, bootstrapInputLevel(slots));
      const result = ev.rescale(ev.bootstrap(input, request(slots, level)));
      expect([result.level, result.scale / params.scale]).toEqual([level, expect.closeTo(1, 12)]);
      expect(worstBits(decrypt(result), sineOf(values))).toBeGreaterThan(promised);
    }
  });

  test('takes giant steps from the sparse secret to end a level higher with the same rotation keys', () => {
    const values = uniform(params.slots, 5, -2, 2);
    const high = request(params.slots, 14);
    expect(worstBits(decrypt(ev.rescale(ev.bootstrap(encrypt(values, 2), high))), sineOf(values))).toBeGreaterThan(
      promised,
    );
    const n16 = paramsNamed('n16');
    const highKeys = (slots: number) =>
      dryRunSteps(n16, (dry, stack) => dry.bootstrap(stack({ level: 2, scale: n16.scale }, 1), request(slots, 14)))
        .keys.filter(({ limbs }) => limbs > 3)
        .map(keyName);
    for (const slots of [2048, 4096]) expect(highKeys(1024)).toEqual(expect.arrayContaining(highKeys(slots)));
  });

  test.each([-10, -3.3, 5.7])('takes an input at 2^%d times the default scale', (bits) => {
    const values = uniform(256, 1, -2, 2);
    const result = ev.rescale(ev.bootstrap(encrypt(values, 4, params.scale * 2 ** bits), request(256)));
    expect(worstBits(decrypt(result), sineOf(values))).toBeGreaterThan(promised);
  });

  test.each([256, 1024, 2048])(
    'takes %i slots from level 1 with a shared prime, and the error that is simulated',
    (slots) => {
      // At this scale the matrices' error stands far above the sine's noise.
      const scale = 2 ** 52;
      const values = uniform(slots, 6);
      const shared = { ...request(slots), sharesPrime: true };
      const result = decrypt(ev.rescale(ev.bootstrap(encrypt(values, 1, scale), shared)));
      const errors = values.map((_, i) => result[i] - sineOf(values)(i));
      const ratio = Math.hypot(...errors) / Math.hypot(...values) / sharedPrimeError(params, shared, scale);
      expect(ratio).toBeGreaterThan(0.5);
      expect(ratio).toBeLessThan(1.2);
    },
  );

  test('keeps the imaginary part of a slot from its partner', () => {
    const [re, im] = [uniform(16, 1, -2, 2), uniform(16, 2, -2, 2)];
    const real = encrypt(re, 1);
    const imaginary = ring.lift({ limbs: 2, special: 0 }, () => ({
      re: new Float64Array(16),
      im,
      scale: params.scale,
    }));
    const terms = [real, { ...real, poly: imaginary }].map((c) => [c, 1] as const);
    const result = ev.rescale(ev.bootstrap(ev.sum({ terms }, real), request(16)));
    expect(worstBits(decrypt(result), sineOf(re))).toBeGreaterThan(promised);
  });

  test('takes a low level with the keys of a high one, and with no others', () => {
    const values = uniform(256, 3, -2, 2);
    const low = { ...request(256), sharesKeys: true };
    expect(worstBits(decrypt(ev.rescale(ev.bootstrap(encrypt(values, 1), low))), sineOf(values))).toBeGreaterThan(
      promised,
    );
    const rotationKeys = (wanted: BootstrapRequest) =>
      dryRunSteps(params, (dry, stack) =>
        dry.bootstrap(stack({ level: 1, scale: params.scale }, 1), wanted),
      ).keys.filter(({ kind }) => kind !== 'square');
    expect(rotationKeys(low)).toEqual(rotationKeys(request(256, 12)));
  });

  test.each([3, 4])(
    'takes %i full ciphertexts in pairs, and keeps their values and imaginary parts apart',
    (length) => {
      const { slots, scale } = params;
      const items = Array.from({ length }, (_, seed) => uniform(slots, seed, -2, 2));
      const inputs = items.map((values, i) => {
        const real = encrypt(values, 2);
        const im = uniform(slots, 4 + i, -2, 2);
        const imaginary = ring.lift({ limbs: 3, special: 0 }, () => ({ re: new Float64Array(slots), im, scale }));
        return ev.sum({ terms: [real, { ...real, poly: imaginary }].map((c) => [c, 1] as const) }, real);
      });
      const results = ev.bootstrapAll(inputs, request(slots));
      items.forEach((values, i) => expect(worstBits(decrypt(results[i]), sineOf(values))).toBeGreaterThan(promised));
    },
  );

  test('takes two full ciphertexts in under 1.4 times the work of one, and with the same keys', () => {
    const n16 = paramsNamed('n16');
    const [one, two] = [1, 2].map((length) =>
      dryRunSteps(n16, (dry, stack) => {
        const inputs = Array.from({ length }, () => stack({ level: 3, scale: n16.scale }, 1));
        dry.bootstrapAll(inputs, request(n16.slots, 12));
      }),
    );
    expect(two.keys).toEqual(one.keys);
    expect(two.work.keyLimbs / one.work.keyLimbs).toBeLessThan(1.4);
    expect(two.work.products / one.work.products).toBeLessThan(1.4);
  });

  test('takes a stack', () => {
    const items = [uniform(128, 1, -2, 2), uniform(128, 2, -2, 2)];
    const packed = items.map((values) => holder.encrypt(values, { level: 1, scale: params.scale }));
    const results = download(ring, ev.rescale(ev.bootstrap(upload(ring, packed), request(128))));
    items.forEach((values, i) =>
      expect(worstBits(holder.decrypt(results[i]), sineOf(values))).toBeGreaterThan(promised),
    );
  });
});

test('no bootstrap takes more levels than stored plans leave it', () => {
  const n16 = paramsNamed('n16');
  // For 1, 2, 4, … slots.
  const inputLevels = [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3];
  const highestLevels = [...Array(12).fill(17), 16, 16, 16, 16];
  sizesUpTo(n16.slots).forEach((slots, i) => {
    expect(bootstrapInputLevel(slots)).toBeLessThanOrEqual(inputLevels[i]);
    expect(highestBootstrapLevel(n16, slots)).toBeGreaterThanOrEqual(highestLevels[i]);
  });
});
