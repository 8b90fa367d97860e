// Drives a decoder: cuts a call into steps, places their stages, lists the keys, sends the jobs and keeps the encrypted
// cache. It sees lengths, the public prefix and ciphertexts, and never a private token or the secret key.
import type { Target } from '../../he/evaluator.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import type { Listeners } from '../../support/progress.js';
import { RecentlyUsed } from '../../support/recently-used.js';
import { checkIsDecoder } from '../blocks/encoder.js';
import type { StagePlan } from '../compile/stage-plan.js';
import { formOf } from '../compile/step-form.js';
import type { Backend } from './backends.js';
import { cutIntoJobs, expectedOf, explainSize, type JobStages, keysOf, MAX_JOB_CIPHERTEXTS } from './driver-jobs.js';
import type { DriverFunctions } from './driver-thread.js';
import { newStats, type PublicModel } from './conversation.js';
import { DECODER_PROGRAM, type ModelStep } from './job.js';
import { ModelProgress, secondsOf, type ReportProgress } from './progress.js';
import { stepsFor, type DecoderStep, type History } from './steps.js';

/** Without caches, nearly all are alarms, of 1.6 MB each. */
const MAX_JOB_ALARMS = 256;
/** Forms of further tokens whose plans are kept. */
const MAX_FORMS = 64;

/** The ciphertexts of a layer's keys, and those of its values. */
type LayerCache<C> = readonly (readonly C[])[];

/** A call makes a new one, so an old one can be taken up again. */
export interface DecoderState<C> extends History {
  readonly prefix: readonly number[];
  readonly caches: readonly LayerCache<C>[];
}

export interface PlannedStep extends DecoderStep {
  /** What its jobs have in common. */
  readonly fields: ModelStep;
  readonly stages: readonly StagePlan[];
}

export interface CallPlan {
  readonly steps: readonly PlannedStep[];
  readonly keys: readonly KeyId[];
}

export interface StageOutput<C> {
  readonly alarms: readonly C[];
  /** What its job was given: the stream, and this layer's cache as the call found it. */
  readonly given: readonly C[];
}

/** All that the key holder gets of a step. */
export interface StepOutput<C> {
  readonly stages: readonly StageOutput<C>[];
  /** The logits, if any sequence ends in this step. */
  readonly head?: StagePlan['output'] & Pick<DecoderStep, 'ending'> & { readonly ciphertexts: readonly C[] };
}

interface Call<C> {
  readonly before: readonly LayerCache<C>[];
  /** Each step puts a layer's new cache in the place of its old one. */
  readonly caches: LayerCache<C>[];
  readonly report: ReportProgress;
  readonly signal?: AbortSignal;
}

export function initialState<C>(prefix: readonly number[]): DecoderState<C> {
  return { prefix: [...prefix], rows: prefix.length, caches: [] };
}

export class DecoderDriver<C extends Target> {
  readonly stats = newStats();
  private readonly progress: ModelProgress;
  private readonly forms = new RecentlyUsed<string, StagePlan[]>(MAX_FORMS);

  constructor(
    private readonly params: Params,
    private readonly model: PublicModel,
    private readonly backend: Backend<C>,
    private readonly thread: RemoteCalls<DriverFunctions>,
  ) {
    this.progress = new ModelProgress(model.config.layers);
  }

  /** `lengths` has the number of each sequence's new tokens. */
  async plan(state: DecoderState<C>, lengths: readonly number[], signal?: AbortSignal): Promise<CallPlan> {
    checkIsDecoder(this.model.config);
    const start = performance.now();
    const steps: PlannedStep[] = [];
    for (const step of stepsFor(this.params, this.model.config, state, lengths)) {
      steps.push(await this.planStep(state.prefix, step, signal));
    }
    this.stats.seconds.plan = (this.stats.seconds.plan ?? 0) + (performance.now() - start) / 1000;
    return { steps, keys: keysOf(steps.flatMap(({ stages }) => stages)) };
  }

  /** `inputOf` gives a step's encrypted embeddings, when its turn has come. */
  async run(
    state: DecoderState<C>,
    { steps }: CallPlan,
    inputOf: (step: PlannedStep) => readonly C[],
    listeners: Listeners,
  ): Promise<{ state: DecoderState<C>; outputs: StepOutput<C>[] }> {
    const { past, tokens, gaps } = steps.at(-1)!;
    const rows = past + tokens;
    const allStages = steps.flatMap(({ stages }) => stages);
    const report = this.progress.start(rows + 1, allStages, listeners);
    const caches = [...state.caches];
    const outputs: StepOutput<C>[] = [];
    const call = { before: state.caches, caches, report, signal: listeners.signal };
    for (const step of steps) outputs.push(await this.runStep(step, inputOf(step), call));
    return { state: { prefix: state.prefix, rows, gaps, caches }, outputs };
  }

  async close(): Promise<void> {
    await Promise.all([this.thread.close(), this.backend.close()]);
  }

  private async planStep(prefix: readonly number[], step: DecoderStep, signal?: AbortSignal): Promise<PlannedStep> {
    const { past, tokens, gaps, ending } = step;
    const { digest: model, steep } = this.model;
    const fields = { model, steep, prefix: past === prefix.length ? prefix : [], past, tokens, gaps };
    const count = this.model.config.layers + (ending.length > 0 ? 1 : 0);
    const form = formOf(this.params, this.model.config, step, fields.prefix.length > 0);
    const known = (form && this.forms.get(form.name)) ?? [];
    // Copies, since progress tells the stages of a call apart by identity.
    const stages = known.slice(0, count).map((stage) => ({ ...stage }));
    while (stages.length < count) {
      const planned = this.thread.call('plan', [fields, stages.length, stages.at(-1)?.output], signal);
      stages.push(await planned.catch((error: unknown) => explainSize(error, past + tokens)));
      if (form) this.forms.set(form.name, stages);
    }
    return { ...step, fields, stages };
  }

  private async runStep(
    step: PlannedStep,
    embeddings: readonly C[],
    { before, caches, report, signal }: Call<C>,
  ): Promise<StepOutput<C>> {
    const { backend, stats } = this;
    const outputs: StageOutput<C>[] = [];
    let stream = embeddings;
    for (const { first, stages } of this.jobsFor(step.stages, caches)) {
      const end = first + stages.length;
      const { handed } = stages.at(-1)!;
      const inputs = [...stream, ...caches.slice(first, end).flat(2)];
      const results = await backend.run(
        {
          job: { ...step.fields, ...DECODER_PROGRAM, first, placements: stages.map(({ placements }) => placements) },
          inputs,
          held: caches.flat(2),
          seconds: secondsOf(stages),
          keys: keysOf(stages),
          expected: expectedOf(stages),
          caches: [...Array<boolean>(handed).fill(false), ...stages.flatMap(cachesAmongResults)],
          onProgress: ({ fraction }) => report(stages, first, fraction),
          signal,
        },
        stats,
      );
      report(stages, first, 1);

      const unread = results.slice(handed);
      for (const [i, stage] of stages.entries()) {
        const own = unread.splice(0, stage.results.length - stage.handed);
        const fresh = own.splice(0, 2 * stage.changed.length);
        if (fresh.length > 0) caches[first + i] = updated(caches[first + i], stage.changed, fresh);
        outputs.push({ alarms: own, given: [...stream, ...(before[first + i]?.flat() ?? [])] });
        stats.bootstraps += stage.bootstraps;
      }
      stream = results.slice(0, handed);
      const needed = new Set([...caches.flat(2), ...(end < step.stages.length ? stream : [])]);
      backend.release([...inputs, ...results].filter((ciphertext) => !needed.has(ciphertext)));
    }
    stats.steps++;
    const { ending } = step;
    if (ending.length === 0) return { stages: outputs };
    return { stages: outputs, head: { ...step.stages.at(-1)!.output, ending, ciphertexts: stream } };
  }

  private jobsFor(stages: readonly StagePlan[], caches: readonly LayerCache<C>[]): JobStages[] {
    const { keepsCaches } = this.backend;
    const sizeOf = (stage: StagePlan, index: number): number =>
      keepsCaches
        ? stage.results.length - stage.handed - 2 * stage.changed.length
        : (caches[index]?.flat().length ?? 0) + stage.results.length;
    const fits = (first: number, own: readonly StagePlan[]): boolean =>
      own.reduce((total, stage, i) => total + sizeOf(stage, first + i), 0) <=
      (keepsCaches ? MAX_JOB_ALARMS : MAX_JOB_CIPHERTEXTS);
    return cutIntoJobs(stages, this.backend.secondsPerJob, fits);
  }
}

/** For each of a stage's results after the stream. */
function cachesAmongResults({ results, handed, changed }: StagePlan): boolean[] {
  return results.slice(handed).map((_, i) => i < 2 * changed.length);
}

/** `fresh` has the ciphertexts for the `changed` places of the keys, and then those for the values. */
function updated<C>(cache: LayerCache<C> = [[], []], changed: readonly number[], fresh: readonly C[]): LayerCache<C> {
  return cache.map((ciphertexts, which) => {
    const copy = [...ciphertexts];
    for (const [i, place] of changed.entries()) copy[place] = fresh[which * changed.length + i];
    return copy;
  });
}
