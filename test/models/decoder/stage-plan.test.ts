import { expect, onTestFinished, test, vi } from 'vitest';
import { Bootstrapper } from '../../../he/bootstrap/bootstrapper.js';
import { paramsNamed } from '../../../he/params.js';
import { NO_GAP } from '../../../models/blocks/positions.js';
import { planStage } from '../../../models/compile/stage-plan.js';
import { stageOf } from '../../../models/compile/stages.js';
import { openCalibrated } from './calibrated.js';
import { writeRandomModel } from './random-model.js';

test("a small model's layer takes a token in five bootstraps at most, and none above 1024 slots", async () => {
  const config = { hidden_size: 64, num_attention_heads: 8, num_key_value_heads: 8, num_hidden_layers: 1 };
  const { model } = await openCalibrated(writeRandomModel({ config }));
  const bootstrap = vi.spyOn(Bootstrapper.prototype, 'run');
  onTestFinished(() => bootstrap.mockRestore());
  planStage(paramsNamed('n16'), model, { model: '', prefix: [], past: 6, tokens: 1, gaps: NO_GAP }, 0);
  const sizes = bootstrap.mock.calls.map(([, { slots }]) => slots);
  expect(sizes.length).toBeLessThanOrEqual(5);
  expect(Math.max(...sizes)).toBe(1024);
});

test('a residual stream whose rows are scaled is never bootstrapped, even where its outliers are mild', async () => {
  const edit = (tensors) => (tensors.get('model.embed_tokens.weight').values[7 * 16] = 150);
  const config = { num_hidden_layers: 1, rms_norm_eps: 1e-8, tie_word_embeddings: false };
  const { model } = await openCalibrated(writeRandomModel({ config, edit }), [[7, 7, 3, 7, 5]]);
  const { circuit } = stageOf(paramsNamed('n16'), model, { past: 1, tokens: 4, gaps: NO_GAP }, { stage: 0 });
  const residuals = circuit.steps.filter(({ label, inputs }) => /^(middle|output)$/.test(label) && inputs.length === 2);
  expect(Math.max(...residuals.map(({ contrast }) => contrast!))).toBeLessThan(1024);
  expect(residuals.map(({ refreshable }) => refreshable)).toEqual([false, false]);
});
