// ciphermax/he: ciphertext in, ciphertext out, for people who build their own encrypted pipeline.
export type { Prediction } from './attention/service/plan-summary.js';
export type { Ciphertext } from './client/ciphertext.js';
export { planSoftmax, type PlanOptions, type SoftmaxPlan } from './attention/block/softmax-plan.js';
export { compile, type CompileOptions } from './tensor/program/compile.js';
export { loadProgram, type Program } from './tensor/program/program.js';
export type { Tensor, TensorOperations } from './tensor/program/types.js';

import { makeSoftmaxKeys, softmaxEvaluator } from './attention/block/parties.js';
import type { KeyOptions, SoftmaxEvaluator } from './attention/block/parties.js';
import type { SoftmaxPlan } from './attention/block/softmax-plan.js';
import type { SoftmaxOptions } from './attention/service/service.js';
import { accessClient, type BaseClient, type ClientOptions } from './client/client.js';
import { accessEvaluator, type BaseEvaluator } from './client/evaluator.js';
import { KeyFolder } from './he/keys/key-folder.js';
import { paramsNamed } from './he/params.js';
import { openWorker } from './service.js';
import { checkOptionNames } from './support/options.js';
import { makeProgramKeys, programClient, programEvaluator } from './tensor/program/parties.js';
import type { AnyProgram, ProgramClient, ProgramEvaluator } from './tensor/program/parties.js';
import { isProgram } from './tensor/program/program.js';

export interface Client extends BaseClient, ProgramClient {
  /** Adds to the key folder the evaluation keys that it lacks for a softmax's plan or for a program. */
  makeKeys(plan: SoftmaxPlan | AnyProgram, options?: KeyOptions): Promise<void>;
}

export interface Evaluator extends BaseEvaluator, SoftmaxEvaluator, ProgramEvaluator {}

export type EvaluatorOptions = Omit<SoftmaxOptions, 'client' | 'simulate' | 'mergeWait'>;

/** A folder without keys gets a new key set. One with public keys alone serves to encrypt. */
export async function openClient(options: ClientOptions = {}): Promise<Client> {
  const access = await accessClient(options);
  return {
    ...access.client,
    ...programClient(access),
    makeKeys: (plan, wishes = {}) =>
      isProgram(plan) ? makeProgramKeys(access, plan) : makeSoftmaxKeys(access, plan as SoftmaxPlan, wishes, options),
  };
}

/** It reads the public keys of the folder `keys`, and needs no secret key there. */
export async function openEvaluator(options: EvaluatorOptions = {}): Promise<Evaluator> {
  checkOptionNames('openEvaluator', options);
  const folder = new KeyFolder(paramsNamed(options.params), options.keys);
  const owner = await folder.owner();
  const access = accessEvaluator(await openWorker(options), folder, owner, options);
  return { ...access.evaluator, ...softmaxEvaluator(access, options), ...programEvaluator(access) };
}
