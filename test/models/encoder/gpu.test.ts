import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { HAS_CUDA_TOOLS } from '../../../scripts/cuda-tools.js';
import { openEncryptedEncoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { standInDriver } from '../../he/cuda/support.js';
import { TOY } from '../../he/kit.js';
import { meanOf, openCalibrated } from './fixtures.js';

const { model, served, texts } = await openCalibrated('roberta');
afterEach(() => void vi.unstubAllEnvs());

test.for(['opencl:0', 'cuda:0'])("texts of unlike lengths get PyTorch's means on %s", async (device, { skip }) => {
  if (device === 'cuda:0') {
    skip(!HAS_CUDA_TOOLS);
    for (const [name, value] of Object.entries(await standInDriver())) vi.stubEnv(name, value);
  }
  const encoder = await openEncryptedEncoder(model, served, { params: TOY, device, onProgress: () => undefined });
  onTestFinished(() => encoder.close());
  const pair = texts.slice(0, 2);
  const means = await encoder.encode(pair, { pooling: 'mean' });
  pair.forEach(({ states, ids }, i) => expect(worstError(means[i], meanOf(states, ids.length))).toBeLessThan(0.02));
  expect(encoder.stats.card.launches).toBeGreaterThan(0);
});
