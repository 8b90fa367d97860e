import { expect, onTestFinished, test, vi } from 'vitest';
import { CkksEvaluator } from '../../../he/ckks-evaluator.js';
import { paramsNamed } from '../../../he/params.js';
import { NO_GAP } from '../../../models/blocks/positions.js';
import { planStage } from '../../../models/compile/stage-plan.js';
import { openCalibrated } from './calibrated.js';
import { writeRandomModel } from './random-model.js';

test.each([
  [64, false],
  [128, true],
])('a model of width %i needs the keys of a 1024-slot bootstrap: %s', async (width, needed) => {
  const config = { hidden_size: width, num_attention_heads: 8, num_key_value_heads: 8, num_hidden_layers: 1 };
  const { model } = await openCalibrated(writeRandomModel({ config }));
  const bootstrap = vi.spyOn(CkksEvaluator.prototype, 'bootstrap');
  onTestFinished(() => bootstrap.mockRestore());
  planStage(paramsNamed('n16'), model, { model: '', prefix: [], past: 6, tokens: 1, gaps: NO_GAP }, 0);
  const sizes = bootstrap.mock.calls.map(([, { slots }]) => slots);
  expect(sizes).toContain(8192);
  expect(sizes.includes(1024)).toBe(needed);
});
