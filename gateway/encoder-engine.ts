// An encoder behind a gateway. A call is one run, which leaves nothing to go on from.
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import { asEncoder, headOf } from '../models/blocks/encoder.js';
import type { EncoderRequest } from '../models/remote/protocol.js';
import { simulatedBackend } from '../models/run/backends.js';
import { EncoderDriver, type RunPlan } from '../models/run/encoder/driver.js';
import { checkRunSize } from '../models/run/encoder/runs.js';
import { CiphermaxError } from '../support/errors.js';
import { costOf, ModelEngine, type PreparedCall, resultOf, type StepAnswer, type StepWork } from './engine.js';

export class EncoderEngine extends ModelEngine<EncoderRequest, RunPlan> {
  readonly kind = 'encoder';
  /** It runs nothing, and keeps its plans for all users. */
  private readonly planner = new EncoderDriver(this.params, this.model, simulatedBackend(this.thread), this.thread);

  async prepare({ run }: EncoderRequest, _: unknown, signal: AbortSignal): Promise<PreparedCall<RunPlan>> {
    const { config } = this.model;
    if (headOf(asEncoder(config)) !== 'states' && !run.logits) {
      const cause = 'This model has a classifier, and a gateway gives no value from before it';
      throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Classify with it, or embed with another model.`);
    }
    checkRunSize(this.params, config, this.context, run);
    const plan = await this.planner.plan(run, signal);
    const steps = [{ inputs: plan.inputs, output: plan.stages.at(-1)!.output }];
    return { ...costOf(plan.stages), steps, keys: plan.keys, tokens: run.tokens * run.sequences, plan };
  }

  async runStep(plan: RunPlan, _: number, { input, backend, listeners }: StepWork): Promise<StepAnswer> {
    const driver = new EncoderDriver<PackedCiphertext>(this.params, this.model, backend, this.thread);
    return resultOf(await driver.run(plan, input, listeners), []);
  }
}
