// The plans of a decoder's stages. Further tokens of one form share theirs. For a card, whose tokens take seconds, the
// next form is planned ahead and rehearsed there, a few stages with each token, so that no token waits for all of it.
import type { Params } from '../../he/params.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import { RecentlyUsed } from '../../support/recently-used.js';
import { orAbort } from '../../support/signals.js';
import type { StagePlan } from '../compile/stage-plan.js';
import { formOf, type StepForm } from '../compile/step-form.js';
import type { PublicModel } from './conversation.js';
import { explainSize, type JobStages } from './driver-jobs.js';
import type { DriverFunctions } from './driver-thread.js';
import type { ModelStep } from './job.js';

/** Forms of further tokens whose plans are kept. */
const MAX_FORMS = 64;
/** The stages that a token prepares, and the most if a conversation starts late in its form. */
const STAGES_AHEAD = { usual: 2, most: 4 };

interface FormPlans {
  readonly stages: StagePlan[];
  /** How many of them have been rehearsed since a token last had this form. */
  rehearsed: number;
  /** Ends with the planning that goes on in the background. */
  planning: Promise<unknown>;
}

export interface StagesAhead extends JobStages {
  readonly fields: ModelStep;
}

export class StepPlans {
  private readonly forms = new RecentlyUsed<string, FormPlans>(MAX_FORMS);

  constructor(
    private readonly params: Params,
    private readonly model: PublicModel,
    private readonly thread: RemoteCalls<DriverFunctions>,
  ) {}

  /** The first `count` stages of a step. */
  async of(fields: ModelStep, count: number, signal?: AbortSignal): Promise<StagePlan[]> {
    const plans = this.plansOf(this.formOf(fields));
    if (plans.stages.length < count) await (signal ? orAbort(plans.planning, signal) : plans.planning);
    await this.extend(plans, fields, count, signal);
    plans.rehearsed = 0;
    // Copies, since progress tells the stages of a call apart by identity.
    return plans.stages.slice(0, count).map((stage) => ({ ...stage }));
  }

  /** Plans what follows this step in the background, and gives the stages that should be rehearsed after it. */
  lookAhead(step: ModelStep): StagesAhead | undefined {
    const { config, context = config.context } = this.model;
    const all = config.layers + 1;
    const rows = step.past + step.tokens;
    const end = this.formOf(step)?.end;
    const fields = this.tokenOfFormAt(step, end ?? rows);
    if (fields.past >= context) return undefined;
    const plans = this.plansOf(this.formOf(fields));
    // The first token after a prompt has no token before it to rehearse with.
    if (end === undefined) return void this.planAhead(plans, fields, all);

    const { rehearsed: first } = plans;
    const tokensLeft = end - rows + 1;
    const { usual, most } = STAGES_AHEAD;
    const share = (tokens: number): number => Math.min(most, Math.ceil((all - first) / Math.max(1, tokens)));
    const isDue = (tokens: number): boolean => usual * (tokens - 1) < all - first;
    const stages = isDue(tokensLeft) ? plans.stages.slice(first, first + share(tokensLeft)) : [];
    plans.rehearsed += stages.length;
    if (isDue(tokensLeft - 1)) this.planAhead(plans, fields, Math.min(all, plans.rehearsed + most));
    return stages.length > 0 ? { fields, first, stages } : undefined;
  }

  private formOf(step: ModelStep): StepForm | undefined {
    return formOf(this.params, this.model.config, step, step.prefix.length > 0);
  }

  /** One that opens no ciphertext of the cache, so that its inputs are those of the stages. */
  private tokenOfFormAt(step: ModelStep, past: number): ModelStep {
    const token = { ...step, prefix: [], past, tokens: 1 };
    return this.formOf(token)!.opens ? { ...token, past: past + 1 } : token;
  }

  private plansOf(form?: StepForm): FormPlans {
    const plans = (form && this.forms.get(form.name)) ?? { stages: [], rehearsed: 0, planning: Promise.resolve() };
    if (form) this.forms.set(form.name, plans);
    return plans;
  }

  /** A token that needs these plans meets any failure itself. */
  private planAhead(plans: FormPlans, fields: ModelStep, count: number): void {
    plans.planning = plans.planning.then(() => this.extend(plans, fields, count)).catch(() => undefined);
  }

  private async extend({ stages }: FormPlans, fields: ModelStep, count: number, signal?: AbortSignal): Promise<void> {
    while (stages.length < count) {
      const index = stages.length;
      const planned = this.thread.call('plan', [fields, index, stages.at(-1)?.output], signal);
      stages[index] = await planned.catch((error: unknown) => explainSize(error, fields.past + fields.tokens));
    }
  }
}
