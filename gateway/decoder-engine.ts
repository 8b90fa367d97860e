// A decoder behind a gateway. The driver stands on the owner's side, so a user chooses nothing but lengths and a prefix.
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import type { SimulatedCiphertext } from '../he/simulator.js';
import type { DecoderRequest } from '../models/remote/protocol.js';
import { simulatedBackend } from '../models/run/backends.js';
import { DecoderDriver, initialState, type PlannedStep } from '../models/run/driver.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import { costOf, ModelEngine, type PreparedCall, resultOf, type StepAnswer, type StepWork } from './engine.js';

interface Plan {
  readonly prefix: readonly number[];
  readonly steps: readonly PlannedStep[];
}

export class DecoderEngine extends ModelEngine<DecoderRequest, Plan> {
  readonly kind = 'decoder';
  /** It runs nothing. All users share the plans that it keeps, which follow from lengths alone. */
  private readonly planner = new DecoderDriver(this.params, this.model, simulatedBackend(this.thread), this.thread);

  async prepare(
    { from, lengths }: DecoderRequest,
    before: Plan | undefined,
    signal: AbortSignal,
  ): Promise<PreparedCall<Plan>> {
    const prefix = 'prefix' in from ? from.prefix : before!.prefix;
    const last = before?.steps.at(-1);
    const history = last && { rows: last.past + last.tokens, gaps: last.gaps };
    const state = { ...initialState<SimulatedCiphertext>(prefix), ...history };
    this.check(prefix, state.rows + Math.max(...lengths));
    const { steps, keys } = await this.planner.plan(state, lengths, signal);
    return {
      steps: steps.map(({ stages, ending }) => ({
        inputs: [stages[0].input],
        output: ending.length > 0 ? stages.at(-1)!.output : undefined,
      })),
      keys,
      tokens: lengths.reduce((a, b) => a + b),
      ...costOf(steps.flatMap(({ stages }) => stages)),
      plan: { prefix, steps },
    };
  }

  async runStep({ prefix, steps }: Plan, index: number, work: StepWork): Promise<StepAnswer> {
    const { input, caches, backend, listeners } = work;
    const step = steps[index];
    const driver = new DecoderDriver<PackedCiphertext>(this.params, this.model, backend, this.thread);
    const before = { prefix, rows: step.past, gaps: step.gaps, caches };
    const { state, outputs } = await driver.run(before, { steps: [step], keys: [] }, () => input, listeners);
    return resultOf(outputs[0], state.caches);
  }

  private check(prefix: readonly number[], rows: number): void {
    const { vocabulary } = this.model.config;
    if (prefix.some((token) => token >= vocabulary)) {
      throw badArgument("the prefix's tokens", `below the vocabulary's ${vocabulary}`, 'one that is not');
    }
    if (rows <= this.context) return;
    const cause = `${rows} tokens do not fit the context of ${this.context} that this model is served with`;
    throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text.`);
  }
}
