// Drives an encoder: places the stages of a run, lists the keys and sends the jobs. It sees the run's size and
// ciphertexts, and never a token, a text's length or the secret key.
import type { Target } from '../../../he/evaluator.js';
import type { KeyId } from '../../../he/keys/key-id.js';
import type { Params } from '../../../he/params.js';
import type { RemoteCalls } from '../../../jobs/remote-calls.js';
import type { Listeners } from '../../../support/progress.js';
import { RecentlyUsed } from '../../../support/recently-used.js';
import { ciphertextsOf, logSlotsOf } from '../../../tensor/packing/layout.js';
import { asEncoder } from '../../blocks/encoder.js';
import type { StagePlan } from '../../compile/stage-plan.js';
import type { Backend } from '../backends.js';
import { newStats, type PublicModel } from '../conversation.js';
import type { DriverFunctions } from '../driver-thread.js';
import { cutIntoJobs, expectedOf, explainSize, keysOf, MAX_JOB_CIPHERTEXTS } from '../driver-jobs.js';
import type { StageOutput, StepOutput } from '../driver.js';
import { ModelProgress, secondsOf } from '../progress.js';
import { checkEncoderOutput } from './encoder.js';
import { ENCODER_PROGRAM, type RunFields } from './job.js';
import { checkRunSize } from './runs.js';

/** Stages whose plans are kept. */
const MAX_PLANS = 512;

export type RunInput = StagePlan['input'];

export interface RunPlan {
  readonly run: RunFields;
  readonly stages: readonly StagePlan[];
  readonly keys: readonly KeyId[];
  /** What the key holder encrypts: the embeddings, the mask, and for a mean each token's share. */
  readonly inputs: readonly RunInput[];
}

export class EncoderDriver<C extends Target> {
  readonly stats = newStats();
  private readonly progress: ModelProgress;
  private readonly plans = new RecentlyUsed<string, StagePlan>(MAX_PLANS);

  constructor(
    private readonly params: Params,
    private readonly model: PublicModel,
    private readonly backend: Backend<C>,
    private readonly thread: RemoteCalls<DriverFunctions>,
  ) {
    this.progress = new ModelProgress(model.config.layers);
  }

  async plan({ tokens, sequences, pooling, logits }: RunFields, signal?: AbortSignal): Promise<RunPlan> {
    const start = performance.now();
    const config = asEncoder(this.model.config);
    const run = { tokens, sequences, pooling, logits };
    checkEncoderOutput(config, run);
    checkRunSize(this.params, config, config.context, run);
    const stages: StagePlan[] = [];
    for (let index = 0; index <= config.layers; index++) {
      // Only the head depends on what is asked for.
      const name = JSON.stringify([index, index < config.layers ? [tokens, sequences] : run]);
      const stage =
        this.plans.get(name) ??
        (await this.thread
          .call('planEncoder', [run, index, stages.at(-1)?.output], signal)
          .catch((error: unknown) => explainSize(error, tokens)));
      this.plans.set(name, stage);
      stages.push(stage);
    }
    this.stats.seconds.plan = (this.stats.seconds.plan ?? 0) + (performance.now() - start) / 1000;
    const inputs = [stages[0].input, ...stages[0].others, ...stages.at(-1)!.others];
    return { run, stages, keys: keysOf(stages), inputs };
  }

  /** `ciphertexts` are those of the plan's inputs, in order. */
  async run(plan: RunPlan, ciphertexts: readonly C[], listeners: Listeners): Promise<StepOutput<C>> {
    const { backend, stats } = this;
    const { digest: model, steep, config } = this.model;
    const unread = [...ciphertexts];
    const [embeddings, mask, shares = []] = plan.inputs.map(({ layout }) =>
      unread.splice(0, ciphertextsOf(logSlotsOf(this.params), layout).length),
    );
    const report = this.progress.start(0, plan.stages, listeners);
    const fits = (_: number, own: readonly StagePlan[]): boolean =>
      own.reduce((total, { results }) => total + mask.length + results.length, 0) <= MAX_JOB_CIPHERTEXTS;

    const outputs: StageOutput<C>[] = [];
    let stream: readonly C[] = embeddings;
    for (const { first, stages } of cutIntoJobs(plan.stages, backend.secondsPerJob, fits)) {
      const placements = stages.map((stage) => stage.placements);
      const results = await backend.run(
        {
          job: { ...plan.run, ...ENCODER_PROGRAM, model, steep, first, placements },
          inputs: [...stream, ...stages.flatMap((_, i) => (first + i < config.layers ? mask : shares))],
          held: mask,
          seconds: secondsOf(stages),
          keys: keysOf(stages),
          expected: expectedOf(stages),
          onProgress: ({ fraction }) => report(stages, first, fraction),
          signal: listeners.signal,
        },
        stats,
      );
      report(stages, first, 1);

      const alarms = results.slice(stages.at(-1)!.handed);
      backend.release([...stream, ...alarms]);
      for (const stage of stages) {
        outputs.push({ alarms: alarms.splice(0, stage.results.length - stage.handed), given: stream });
        stats.bootstraps += stage.bootstraps;
      }
      stream = results.slice(0, stages.at(-1)!.handed);
    }
    backend.release([...stream, ...mask, ...shares]);
    stats.steps++;
    return { stages: outputs, head: { ...plan.stages.at(-1)!.output, ending: [], ciphertexts: stream } };
  }

  async close(): Promise<void> {
    await Promise.all([this.thread.close(), this.backend.close()]);
  }
}
