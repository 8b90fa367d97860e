// Drives a decoder: cuts a call into steps, places their stages, lists the keys, sends the jobs and keeps the encrypted
// cache. It sees lengths, the public prefix and ciphertexts, and never a private token or the secret key.
import type { Target } from '../../he/evaluator.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import type { RemoteCalls } from '../../jobs/remote-calls.js';
import type { Listeners } from '../../support/progress.js';
import { ciphertextsOf, logSlotsOf } from '../../tensor/packing/layout.js';
import { checkIsDecoder } from '../blocks/encoder.js';
import type { StagePlan } from '../compile/stage-plan.js';
import { formOf } from '../compile/step-form.js';
import type { Backend } from './backends.js';
import { cutIntoJobs, expectedOf, type JobStages, keysOf, MAX_JOB_CIPHERTEXTS } from './driver-jobs.js';
import type { DriverFunctions } from './driver-thread.js';
import { newStats, type PublicModel } from './conversation.js';
import { DECODER_PROGRAM, type ModelStep } from './job.js';
import { ModelProgress, secondsOf, type ReportProgress } from './progress.js';
import { type StagesAhead, StepPlans } from './step-plans.js';
import { stepsFor, type DecoderStep, type History } from './steps.js';

/** Without caches, nearly all are alarms, of 1.6 MB each. */
const MAX_JOB_ALARMS = 256;
/** A card that is lost takes no more rows of a cache with it. */
const CHECKPOINT_ROWS = 32;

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
  /** To be rehearsed after the steps. */
  readonly ahead?: StagesAhead;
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
  private readonly plans: StepPlans;
  private readonly closing = new AbortController();

  constructor(
    private readonly params: Params,
    private readonly model: PublicModel,
    private readonly backend: Backend<C>,
    private readonly thread: RemoteCalls<DriverFunctions>,
  ) {
    this.progress = new ModelProgress(model.config.layers);
    this.plans = new StepPlans(params, model, thread);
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
    const onCard = this.backend.isOnCard?.(state.caches.flat(2));
    const ahead = onCard ? this.plans.lookAhead(steps.at(-1)!.fields) : undefined;
    return { steps, ahead, keys: keysOf([...steps.flatMap(({ stages }) => stages), ...(ahead?.stages ?? [])]) };
  }

  /** `inputOf` gives a step's encrypted embeddings, when its turn has come. */
  async run(
    state: DecoderState<C>,
    { steps, ahead }: CallPlan,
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
    if (ahead) this.rehearse(ahead, caches.flat(2));
    return { state: { prefix: state.prefix, rows, gaps, caches }, outputs };
  }

  async close(): Promise<void> {
    this.closing.abort();
    await Promise.all([this.thread.close(), this.backend.close()]);
  }

  private async planStep(prefix: readonly number[], step: DecoderStep, signal?: AbortSignal): Promise<PlannedStep> {
    const { past, tokens, gaps, ending } = step;
    const { digest: model, steep } = this.model;
    const fields = { model, steep, prefix: past === prefix.length ? prefix : [], past, tokens, gaps };
    const count = this.model.config.layers + (ending.length > 0 ? 1 : 0);
    return { ...step, fields, stages: await this.plans.of(fields, count, signal) };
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
          reuse: {
            inputs: [...stream.map(() => false), ...stages.flatMap((stage, i) => unchanged(stage, caches[first + i]))],
            results: [...Array<boolean>(handed).fill(end < step.stages.length), ...stages.flatMap(cachesAmongResults)],
            checkpoint: this.isCheckpoint(step),
          },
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

  /** The card does this while the client reads its token. The token that needs these stages meets any failure itself. */
  private rehearse({ fields, first, stages }: StagesAhead, held: readonly C[]): void {
    const { backend, params, stats } = this;
    const job = { ...fields, ...DECODER_PROGRAM, first, placements: stages.map(({ placements }) => placements) };
    const ports = [stages[0].input, ...stages.flatMap((stage, i) => stage.others.slice(i > 0 ? factorsOf(stage) : 0))];
    const inputs = ports.flatMap(({ level, scale, layout }) =>
      ciphertextsOf(logSlotsOf(params), layout).map(() => ({ level, scale })),
    );
    const rehearsal = { job, inputs, held, keys: keysOf(stages), signal: this.closing.signal };
    backend.rehearse?.(rehearsal, stats).catch(() => undefined);
  }

  /** A ciphertext of the cache that has become full never changes again, so no later step would bring it back. */
  private isCheckpoint({ past, tokens, gaps, stages }: PlannedStep): boolean {
    const rows = past + tokens;
    const next = formOf(this.params, this.model.config, { past: rows, tokens: 1, gaps }, false)!;
    return stages[0].changed.length > 1 || next.first === rows || rows % CHECKPOINT_ROWS < tokens;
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

/** How many of its other inputs belong to the stream. A layer's last two are its keys and values. */
function factorsOf({ others, changed }: StagePlan): number {
  return others.length - (changed.length > 0 ? 2 : 0);
}

/** For each ciphertext of a stage's cache. */
function unchanged({ changed }: StagePlan, cache: LayerCache<unknown> = []): boolean[] {
  return cache.flatMap((ciphertexts) => ciphertexts.map((_, place) => !changed.includes(place)));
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
