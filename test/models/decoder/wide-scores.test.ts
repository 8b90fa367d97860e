// GPT-2 has a head whose largest score goes from 0 to over 100 along its context.
import { expect, test } from 'vitest';
import { choosePeaked } from '../../../attention/planner/peaked.js';
import { paramsNamed } from '../../../he/params.js';
import { Simulator } from '../../../he/simulator.js';
import { UNOBSERVED } from '../../../jobs/program.js';
import { NO_GAP } from '../../../models/blocks/positions.js';
import { stageOf } from '../../../models/compile/stages.js';
import { readModelConfig } from '../../../models/files/config.js';
import { stepsFor } from '../../../models/run/steps.js';
import { costsOf } from '../../../tensor/circuit/costs.js';
import { Kernels } from '../../../tensor/circuit/kernels.js';
import { maxValuesOf } from '../../../tensor/packing/layout.js';
import { uniform } from '../../he/kit.js';
import { openCalibrated } from './calibrated.js';

const N16 = paramsNamed('n16');
const GPT2 = readModelConfig({ model_type: 'gpt2' });

test('a softmax of many rounds is planned, though the cheapest circuits are all too deep', () => {
  const request = { lanes: 1024, period: 32768, ciphertexts: 2, width: 725, peak: 153, bits: 12, level: 3 };
  expect(choosePeaked(N16, request)?.plan.inputLevel).toBeLessThanOrEqual(13);
});

async function softmaxOf(lowest: number, highest: number, past: number, tokens: number) {
  const { ranges } = (await openCalibrated('test/fixtures/families/gpt2')).model;
  const scores = [[lowest, highest], [0, highest]]; // prettier-ignore
  const stage = { ...ranges.later[0], ranges: { ...ranges.later[0].ranges, 'attn#attention scores': scores } };
  const model = { digest: '', config: GPT2, ranges: { ...ranges, later: [stage, stage] } };
  const { steps } = stageOf(N16, model, { past, tokens, gaps: NO_GAP }, { stage: 0 }).circuit;
  return steps.find(({ kind }) => kind === 'softmax');
}

/** With the first plan that the placer would have at a level, which is one of two tracks if there is one. */
const plannedAt = (step, level: number) => ({ ...step, ...costsOf(N16, step).at(level)[0] });

test('a softmax gives up a bit only where no circuit has them all', async () => {
  const step = await softmaxOf(-40, 15, 40, 1);
  expect(step.bits).toBe(12);
  expect(plannedAt({ ...step, width: 1218, peak: 305 }, 3).bits).toBeLessThan(12);
});

test("the noise of very wide scores' bootstrap does not ring the check of the rows' sums", async () => {
  // This plan's last factor is a mean over the copies of a row.
  const step = plannedAt(await softmaxOf(-280, 104, 1, 11), 2);
  const { width, peak, lanes, plan } = step;
  const scores = uniform(N16.slots, 1, -0.003, 0.003).map(
    (noise, slot) => noise + (slot % (lanes * plan.dim) < lanes ? (width - peak) / 2 : -0.49 * width),
  );
  const simulator = new Simulator(N16);
  const loudest = (softmax) => {
    const ciphertexts = { 0: simulator.encode(() => scores, { level: plan.inputLevel, scale: 2 ** 31 }, 1) };
    const { checks } = new Kernels(simulator, UNOBSERVED).run(softmax, [{ ciphertexts, mask: 0 }]);
    return Math.max(...simulator.decode(checks.size[0])[0]);
  };
  expect(loudest(step)).toBeLessThan(1);
  expect(loudest({ ...step, scoreNoise: 0 })).toBeGreaterThan(2);
});

test('the steps of a long prompt get shorter, so that their scores fit in a tensor', () => {
  const steps = stepsFor(N16, GPT2, { rows: 0 }, [1024]);
  expect(steps.reduce((total, { tokens }) => total + tokens, 0)).toBe(1024);
  expect(steps.slice(1, 8).map(({ tokens }) => tokens)).toEqual(Array(7).fill(32));
  for (const { past, tokens } of steps) expect(tokens * (past + tokens) * 1024).toBeLessThanOrEqual(maxValuesOf(N16));
});
