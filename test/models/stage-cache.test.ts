import { expect, test, vi } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { planText } from '../../models/compile/predict.js';
import { cachedStage } from '../../models/compile/stage-cache.js';
import { TOY } from '../he/kit.js';
import { openCalibrated } from './encoder/fixtures.js';

test("a stage's plan comes back whole from the cache, and only for the same facts", async () => {
  const { model } = await openCalibrated('roberta');
  const [plan] = planText(paramsNamed(TOY), model, 16);
  const make = vi.fn(() => plan);
  expect(cachedStage(['roberta', 16], make)).toEqual(plan);
  expect(cachedStage(['roberta', 16], make)).toEqual(plan);
  expect(make).toHaveBeenCalledTimes(1);
  cachedStage(['roberta', 32], make);
  expect(make).toHaveBeenCalledTimes(2);
});
