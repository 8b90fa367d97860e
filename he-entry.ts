// ciphermax/he: ciphertext in, ciphertext out, for people who build their own encrypted pipeline.
export type { Prediction } from './attention/service/plan-summary.js';
export type { Ciphertext } from './attention/block/ciphertext.js';
export { openClient, type Client } from './attention/block/client.js';
export type { Evaluator } from './attention/block/evaluator.js';
export { planSoftmax, type PlanOptions, type SoftmaxPlan } from './attention/block/softmax-plan.js';

import { evaluatorOver, type Evaluator } from './attention/block/evaluator.js';
import type { SoftmaxOptions } from './attention/service/service.js';
import { KeyFolder } from './he/keys/key-folder.js';
import { paramsNamed } from './he/params.js';
import { openWorker } from './service.js';
import { checkOptionNames } from './support/options.js';

export type EvaluatorOptions = Omit<SoftmaxOptions, 'client' | 'simulate' | 'mergeWait'>;

/** It reads the public keys of the folder `keys`, and needs no secret key there. */
export async function openEvaluator(options: EvaluatorOptions = {}): Promise<Evaluator> {
  checkOptionNames('openEvaluator', options);
  const folder = new KeyFolder(paramsNamed(options.params), options.keys);
  const owner = await folder.owner();
  return evaluatorOver(await openWorker(options), folder, owner, options);
}
