// ciphermax/he: ciphertext in, ciphertext out, for people who build their own encrypted pipeline.
export type { Prediction } from './attention/service/plan-summary.js';
export type { Ciphertext } from './attention/block/ciphertext.js';
export { planSoftmax, type PlanOptions, type SoftmaxPlan } from './attention/block/softmax-plan.js';
export { compile, type CompileOptions } from './tensor/program/compile.js';
export type { ProgramClient as Client, ProgramEvaluator as Evaluator } from './tensor/program/parties.js';
export { loadProgram, type Program } from './tensor/program/program.js';
export type { Tensor, TensorOperations } from './tensor/program/types.js';

import { accessClient, type ClientOptions } from './attention/block/client.js';
import { accessEvaluator } from './attention/block/evaluator.js';
import type { SoftmaxOptions } from './attention/service/service.js';
import { KeyFolder } from './he/keys/key-folder.js';
import { paramsNamed } from './he/params.js';
import { openWorker } from './service.js';
import { checkOptionNames } from './support/options.js';
import { clientWithPrograms, evaluatorWithPrograms } from './tensor/program/parties.js';
import type { ProgramClient, ProgramEvaluator } from './tensor/program/parties.js';

export type EvaluatorOptions = Omit<SoftmaxOptions, 'client' | 'simulate' | 'mergeWait'>;

/** A folder without keys gets a new key set. One with public keys alone serves to encrypt. */
export async function openClient(options: ClientOptions = {}): Promise<ProgramClient> {
  return clientWithPrograms(await accessClient(options));
}

/** It reads the public keys of the folder `keys`, and needs no secret key there. */
export async function openEvaluator(options: EvaluatorOptions = {}): Promise<ProgramEvaluator> {
  checkOptionNames('openEvaluator', options);
  const folder = new KeyFolder(paramsNamed(options.params), options.keys);
  const owner = await folder.owner();
  return evaluatorWithPrograms(accessEvaluator(await openWorker(options), folder, owner, options));
}
