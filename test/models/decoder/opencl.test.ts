import { expect, test } from 'vitest';
import { openEncryptedDecoder } from '../../../service.js';
import { worstError } from '../../compare.js';
import { TOY } from '../../he/kit.js';
import '../../he/opencl/support.js';
import { openCalibrated } from './calibrated.js';
import { writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

test('a whole model runs on an OpenCL device', async () => {
  const folder = writeRandomModel({ config: { num_hidden_layers: 1 } });
  const { model, served } = await openCalibrated(folder);
  const llama = await openEncryptedDecoder(model, served, {
    params: TOY,
    device: 'opencl:0',
    onProgress: () => undefined,
  });
  const logits = await llama
    .converse([1])
    .advance([9, 4])
    .finally(() => llama.close());
  expect(worstError(logits, openReference(folder).logits([1, 9, 4]))).toBeLessThan(0.02);
});
