// GPT-2 has a head whose largest score goes from 0 to over 100 along its context.
import { expect, test } from 'vitest';
import { choosePeaked } from '../../../attention/planner/peaked.js';
import { paramsNamed } from '../../../he/params.js';
import { NO_GAP } from '../../../models/blocks/positions.js';
import { stageOf } from '../../../models/compile/stages.js';
import { readModelConfig } from '../../../models/files/config.js';
import { stepsFor } from '../../../models/run/steps.js';
import { maxValuesOf } from '../../../tensor/packing/layout.js';
import { openCalibrated } from './calibrated.js';

const N16 = paramsNamed('n16');
const GPT2 = readModelConfig({ model_type: 'gpt2' });

test('a softmax of many rounds is planned, though the cheapest circuits are all too deep', () => {
  const request = { lanes: 1024, period: 32768, ciphertexts: 2, width: 725, peak: 153, bits: 12, level: 3 };
  expect(choosePeaked(N16, request)?.plan.inputLevel).toBeLessThanOrEqual(13);
});

test('a softmax gives up a bit only where no circuit has them all', async () => {
  const { ranges } = (await openCalibrated('test/fixtures/families/gpt2')).model;
  const bitsWith = (lowest: number, highest: number) => {
    const scores = [[lowest, highest], [0, highest]]; // prettier-ignore
    const stage = { ...ranges.later[0], ranges: { ...ranges.later[0].ranges, 'attn#attention scores': scores } };
    const model = { digest: '', config: GPT2, ranges: { ...ranges, later: [stage, stage] } };
    const { circuit } = stageOf(N16, model, { past: 40, tokens: 1, gaps: NO_GAP }, { stage: 0 });
    return circuit.steps.find(({ kind }) => kind === 'softmax').bits;
  };
  expect(bitsWith(-40, 15)).toBe(12);
  expect(bitsWith(-280, 104)).toBe(11);
});

test('the steps of a long prompt get shorter, so that their scores fit in a tensor', () => {
  const steps = stepsFor(N16, GPT2, { rows: 0 }, [1024]);
  expect(steps.reduce((total, { tokens }) => total + tokens, 0)).toBe(1024);
  expect(steps.slice(1, 8).map(({ tokens }) => tokens)).toEqual(Array(7).fill(32));
  for (const { past, tokens } of steps) expect(tokens * (past + tokens) * 1024).toBeLessThanOrEqual(maxValuesOf(N16));
});
