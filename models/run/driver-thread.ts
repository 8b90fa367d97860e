// The entry of the thread that plans a driver's stages, and runs them if they are simulated.
import { workerData } from 'node:worker_threads';
import type { Target } from '../../he/evaluator.js';
import { paramsNamed } from '../../he/params.js';
import { Simulator, type SimulatedCiphertext } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { serveCalls } from '../../jobs/remote-calls.js';
import { lazy } from '../../support/lazy.js';
import { totalMemory } from '../../support/memory.js';
import type { ModelJob, ModelStep } from './job.js';
import { hashJson } from '../files/folders.js';
import type { ServedModel } from '../files/served.js';
import { openServed } from './program.js';
import type { EncoderJob, RunFields } from './encoder/job.js';
import { openServedEncoder } from './encoder/program.js';
import { encoderStageOf } from '../compile/encoder-stages.js';
import { cachedStage } from '../compile/stage-cache.js';
import { planOf, planStage, type StagePlan } from '../compile/stage-plan.js';
import type { CalibratedModel } from '../compile/stages.js';

export interface DriverThreadSetup {
  readonly params: string;
  readonly model: Omit<CalibratedModel, 'weights'>;
  /** Only the simulator has the weights here. */
  readonly served?: ServedModel;
}

const setup = workerData as DriverThreadSetup;
const params = paramsNamed(setup.params);
const circuitFor = lazy(() => openServed(setup.served!, setup.model.steep));
const encoderCircuitFor = lazy(() => openServedEncoder(setup.served!, setup.model.steep));
const modelHash = lazy(() => hashJson([params.fingerprint, setup.model]));
const simulator = new Simulator(params, { overflow: 'wrap', weightBytes: totalMemory() / 8 });

const functions = {
  plan(step: ModelStep, stage: number, state?: Target): StagePlan {
    const facts = [modelHash(), { ...step, prefix: step.prefix.length }, stage, state];
    return cachedStage(facts, () => planStage(params, setup.model, step, stage, state));
  },
  planEncoder(run: RunFields, stage: number, state?: Target): StagePlan {
    const facts = [modelHash(), run, stage, state];
    return cachedStage(facts, () => planOf(params, encoderStageOf(params, setup.model, run, { stage, state })));
  },
  simulate(job: ModelJob | EncoderJob, inputs: readonly SimulatedCiphertext[]): SimulatedCiphertext[] {
    const circuit =
      job.name === 'encoder' ? encoderCircuitFor()(params, job, inputs) : circuitFor()(params, job, inputs);
    return circuit.run(simulator, { stackSize: 1, load: (index) => inputs[index] }, UNOBSERVED);
  },
};

export type DriverFunctions = typeof functions;

serveCalls(functions);
