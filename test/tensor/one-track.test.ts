// The softmax of whole models, with its checks, on the hardest rows that its ranges allow and on rows beyond them.
import { describe, expect, test } from 'vitest';
import { planOneTrack } from '../../attention/planner/one-track.js';
import { planPeaked } from '../../attention/planner/peaked.js';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { scoreCheckLevels } from '../../tensor/circuit/alarms.js';
import { Kernels } from '../../tensor/circuit/kernels.js';
import { span } from '../../tensor/packing/layout.js';
import { worstError } from '../compare.js';
import { openKit, uniform } from '../he/kit.js';

const N16 = paramsNamed('n16');
const STORIES = { lanes: 64, dim: 16, width: 512, peak: 46, bits: 10, level: 2 };
const SMOLLM = { lanes: 16, dim: 64, width: 77, peak: 27, bits: 12, level: 7 };
/** Its bootstrap starts a level lower, with more noise. */
const LATER = { ...STORIES, dim: 32, level: 1 };
/** Its rows lie in two ciphertexts. */
const LONG = { lanes: 2048, dim: 32, width: 64, peak: 12, bits: 10, level: 3 };

function softmax(scores: number[]) {
  const powers = scores.map((score) => Math.exp(score - Math.max(...scores)));
  return powers.map((power) => power / powers.reduce((a, b) => a + b));
}

/** One, two or all places at the peak, with the others a gap below, at each end of the peaks' range and inside it. */
function hardRow({ dim, width, peak }, lane: number) {
  const [height, gap] = uniform(2, lane, 0, 1);
  const top = width / 2 - peak * [0, 1, height][lane % 3];
  const tied = [1, 2, 2, dim][lane % 4];
  const below = lane % 5 === 0 ? -width / 2 : top - 12 * gap;
  return span(0, dim).map((place) => ((7 * place + lane) % dim < tied ? top : below));
}

function run(ev, encrypt, decrypt, shape, rowOf) {
  const { lanes, dim, level, planner = planOneTrack } = shape;
  const period = Math.min(lanes * dim, ev.params.slots);
  const ciphertexts = (lanes * dim) / period;
  const { plan } = planner(ev.params, { ...shape, period, ciphertexts, checkLevel: scoreCheckLevels() });
  const places = span(Math.log2(lanes), Math.log2(dim));
  const layout = { shape: [lanes, dim], bits: [span(0, Math.log2(lanes)), places] };
  const step = { ...shape, kind: 'softmax', layout, places, plan, scale: ev.params.scale };
  const rows = span(0, lanes).map(rowOf);
  const inputs = span(0, ciphertexts).map((number) => {
    const scoreAt = (_, slot) => rows[slot % lanes][Math.floor((number * period + slot) / lanes)];
    return encrypt(Float64Array.from({ length: period }, scoreAt), { level: plan.inputLevel, scale: 2 ** 31 });
  });
  const { ciphertexts: results, checks } = new Kernels(ev, UNOBSERVED).run(step, [{ ciphertexts: inputs, mask: 1 }]);
  const expected = rows.map(softmax);
  const errors = Object.values(results).flatMap((c, number) => {
    expect(c.level).toBe(level);
    const wanted = (slot) => expected[slot % lanes][Math.floor((number * period + (slot % period)) / lanes)];
    return decrypt(c).reduce((worst, p, slot) => Math.max(worst, Math.abs(p - wanted(slot))), 0);
  });
  const loudest = (all) => Math.max(...all.map((c) => decrypt(c).reduce((most, x) => Math.max(most, Math.abs(x)), 0)));
  const first = decrypt(results[0]);
  return {
    bits: -Math.log2(Math.max(...errors)),
    scores: loudest(checks.interval),
    sums: loudest(checks.size),
    rows: expected.map((wanted, lane) => ({ wanted, actual: wanted.map((_, place) => first[place * lanes + lane]) })),
  };
}

function simulate(shape, rowOf) {
  const simulator = new Simulator(N16, { overflow: 'wrap' });
  const encrypt = (values, target) => simulator.encrypt(values, target);
  return run(simulator, encrypt, (c) => simulator.decode(c)[0], shape, rowOf);
}

function expectSound(result, { bits }) {
  expect(result.bits).toBeGreaterThan(bits);
  expect(result.scores).toBeLessThan(1.25);
  expect(result.sums).toBeLessThan(1.25);
}

test.each([STORIES, SMOLLM, LATER, LONG])(
  '$lanes rows of $dim have $bits bits in the simulator, and ring no check',
  (shape) => {
    expectSound(
      simulate(shape, (lane) => hardRow(shape, lane)),
      shape,
    );
  },
);

test('so they have on ciphertexts, whose noise is complex', () => {
  const { ev, encrypt, decrypt, ring } = openKit();
  const encrypted = (values, { level, scale }) => encrypt(values, level, scale);
  expectSound(
    ring.scope(() => run(ev, encrypted, decrypt, SMOLLM, (lane) => hardRow(SMOLLM, lane))),
    SMOLLM,
  );
});

describe('a row beyond the ranges is right, or a check rings', () => {
  const { dim, width, peak, bits } = STORIES;
  const withRow = (top: number, tied: number) => (lane: number) =>
    lane === 5 ? span(0, dim).map((place) => (place < tied ? top : -width / 2)) : hardRow(STORIES, lane);

  test.each([2, dim])('with %i places above the top', (tied) => {
    const results = [0.1, 0.3, 1].map((beyond) => simulate(STORIES, withRow(width / 2 + beyond, tied)));
    // Sixteen checks ring together at 20.
    for (const result of results.filter(({ scores }) => scores < 20)) expect(result.bits).toBeGreaterThan(bits);
    expect(results[0].scores).toBeLessThan(20);
    expect(results.at(-1).scores).toBeGreaterThan(20);
  });

  // At this width a fit for the peaks' range alone has ripples that weigh more than such rows do.
  test.each([planOneTrack, planPeaked])('with a peak that is too low, by %o', (planner) => {
    const shape = { ...STORIES, width: 363, level: 3, planner };
    const lowRow = (lane: number) => {
      const top = shape.width / 2 - peak - lane;
      const seen = [top, ...uniform(1 + (lane % (dim - 1)), lane, top - 8, top)];
      return span(0, dim).map((place) => seen[place] ?? -0.49 * shape.width);
    };
    const { rows, sums } = simulate(shape, lowRow);
    const allowed = 10 * 2 ** -bits;
    const passed = rows.filter(({ actual }) => Math.abs(actual.reduce((a, b) => a + b) - 1) < allowed);
    expect(passed.length).toBeGreaterThan(4);
    for (const { actual, wanted } of passed) expect(worstError(actual, wanted)).toBeLessThan(allowed);
    // Four checks ring together at 5.6.
    expect(sums).toBeGreaterThan(5.6);
  });
});
