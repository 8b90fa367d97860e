// The client's side of a whole model: it encrypts embeddings, sends the stages to a worker, keeps the encrypted cache,
// and decrypts the logits with the alarms. Nothing is decrypted before a call's last job is back.
import type { Target } from '../../he/evaluator.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import { distinctKeys } from '../../he/keys/key-id.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { RemoteCalls } from '../../jobs/remote-calls.js';
import type { Worker } from '../../jobs/worker.js';
import { CiphermaxError, closedError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import { rings } from '../../tensor/circuit/alarm.js';
import { ciphertextsOf, logSlotsOf, pack, unpack } from '../../tensor/packing/layout.js';
import { simulatedBackend, workerBackend, type Backend } from './backends.js';
import type { ClientFunctions, ClientThreadSetup } from './client-thread.js';
import { newStats, type ClientModel, type Conversation, type ConversationBatch } from './conversation.js';
import type { EncryptedLlama } from './conversation.js';
import { PROGRAM_NAME, type ModelStep } from './job.js';
import { ModelProgress } from './progress.js';
import type { ServedModel } from './program.js';
import type { StagePlan } from '../compile/stage-plan.js';
import { stepsFor, type History, type TokenStep } from './steps.js';

/** Far above a logit's last noise, and far below what moves a token's probability. */
const LOGIT_GRID = 2 ** -10;
/** A cache's ciphertext has 4.7 MB, so these stay well below the 1 GiB that a queue takes. */
const MAX_JOB_CIPHERTEXTS = 96;

interface State<C> extends History {
  readonly prefix: readonly number[];
  /** For each layer, the ciphertexts of its keys and those of its values. */
  readonly caches: readonly (readonly (readonly C[])[])[];
}

interface PlannedStep extends TokenStep {
  readonly step: ModelStep;
  readonly stages: readonly StagePlan[];
}

interface StepResult<C> {
  readonly caches: State<C>['caches'];
  readonly output: readonly C[];
  /** One for each stage. */
  readonly alarms: readonly C[];
}

class Engine<C extends Target> implements EncryptedLlama {
  readonly simulated: boolean;
  readonly stats = newStats();
  private readonly closed = new AbortController();
  private readonly calls = new Set<Promise<unknown>>();
  private readonly progress: ModelProgress;

  constructor(
    private readonly backend: Backend<C>,
    private readonly thread: RemoteCalls<ClientFunctions>,
    private readonly model: ClientModel,
    private readonly listeners: Listeners,
  ) {
    this.simulated = backend.simulated;
    this.progress = new ModelProgress(model.config.layers);
  }

  converse(prefix: readonly number[] = []): Conversation {
    const from = (state: State<C>): Conversation => ({
      get length() {
        return state.rows;
      },
      fork: () => from(state),
      advance: async (tokens, listeners) => {
        const [next, [logits]] = await this.advance(state, [tokens], listeners);
        state = next;
        return logits;
      },
    });
    return from({ prefix: [...prefix], rows: prefix.length, caches: [] });
  }

  converseTogether(prefix: readonly number[] = []): ConversationBatch {
    let state: State<C> = { prefix: [...prefix], rows: prefix.length, caches: [] };
    return {
      advance: async (lists, listeners) => {
        const [next, logits] = await this.advance(state, lists, listeners);
        state = next;
        return logits;
      },
    };
  }

  async close(): Promise<void> {
    if (this.closed.signal.aborted) return;
    this.closed.abort(closedError());
    await Promise.all(this.calls);
    await Promise.all([this.thread.close(), this.backend.close()]);
  }

  private advance(
    state: State<C>,
    lists: readonly (readonly number[])[],
    own: Listeners = {},
  ): Promise<[State<C>, Float32Array[]]> {
    const onProgress = own.onProgress ?? this.listeners.onProgress;
    const sources = [this.closed.signal, this.listeners.signal, own.signal];
    const call = linkSignals(sources, ({ signal }) => this.runSteps(state, lists, { onProgress, signal }));
    const settled: Promise<unknown> = call.catch(() => undefined).then(() => this.calls.delete(settled));
    this.calls.add(settled);
    return call;
  }

  private async runSteps(
    state: State<C>,
    lists: readonly (readonly number[])[],
    listeners: Listeners,
  ): Promise<[State<C>, Float32Array[]]> {
    const { backend, model } = this;
    listeners.signal?.throwIfAborted();
    const steps: PlannedStep[] = [];
    for (const step of stepsFor(backend.params, model.config, state, lists))
      steps.push(await this.plan(state, step, listeners));
    const stages = steps.flatMap((step) => step.stages);
    await backend.makeKeys(distinctKeys(stages.flatMap(({ keys }) => keys)), listeners);

    const last = steps.at(-1)!;
    const rows = last.past + last.tokens;
    const report = this.progress.start(rows + 1, stages, listeners);
    const results: Omit<StepResult<C>, 'caches'>[] = [];
    let { caches } = state;
    for (const step of steps) {
      const result = await this.runStep(step, caches, report, listeners.signal);
      results.push({ output: step.ending.length > 0 ? result.output : [], alarms: result.alarms });
      ({ caches } = result);
    }
    const logits: Float32Array[] = [];
    steps.forEach((step, i) => {
      this.checkAlarms(results[i].alarms);
      if (step.ending.length === 0) return;
      const all = this.decryptLogits(step.stages.at(-1)!, results[i].output);
      const { vocabulary } = model.config;
      for (const sequence of step.ending)
        logits[sequence] = all.slice(sequence * vocabulary, (sequence + 1) * vocabulary);
    });
    return [{ prefix: state.prefix, rows, gaps: last.gaps, caches }, logits];
  }

  private async plan({ prefix }: State<C>, tokenStep: TokenStep, { signal }: Listeners): Promise<PlannedStep> {
    const { past, tokens, gaps, ending } = tokenStep;
    const step = { model: this.model.digest, prefix: past === prefix.length ? prefix : [], past, tokens, gaps };
    const stages: StagePlan[] = [];
    const start = performance.now();
    while (stages.length < this.model.config.layers + (ending.length > 0 ? 1 : 0)) {
      stages.push(await this.thread.call('plan', [step, stages.length, stages.at(-1)?.output], signal));
    }
    this.stats.seconds.plan = (this.stats.seconds.plan ?? 0) + (performance.now() - start) / 1000;
    return { ...tokenStep, step, stages };
  }

  private async runStep(
    { step, stages, ids, positions }: PlannedStep,
    earlier: State<C>['caches'],
    report: ReturnType<ModelProgress['start']>,
    signal?: AbortSignal,
  ): Promise<StepResult<C>> {
    const { backend, stats } = this;
    let output: readonly C[] = this.encryptEmbeddings(stages[0], { ids, positions });
    const [caches, alarms] = [[...earlier], [] as C[]];
    for (const [first, end] of this.jobsFor(stages, earlier)) {
      const own = stages.slice(first, end);
      const count = own.at(-1)!.handed;
      const placements = own.map((stage) => stage.placements);
      const inputs = [...output, ...earlier.slice(first, end).flat(2)];
      const results = await backend.run(
        {
          job: { ...step, name: PROGRAM_NAME, version: 1, first, placements },
          inputs,
          held: caches.flat(2),
          seconds: own.reduce((total, { seconds }) => total + seconds, 0),
          keys: distinctKeys(own.flatMap(({ keys }) => keys)),
          expected: [
            ...own.at(-1)!.results.slice(0, count),
            ...own.flatMap((stage) => stage.results.slice(stage.handed)),
          ],
          onProgress: ({ fraction }) => report(own, first, fraction),
          signal,
        },
        stats,
      );
      report(own, first, 1);
      output = results.slice(0, count);
      let next = count;
      own.forEach(({ changed, bootstraps }, i) => {
        const updated = (cache: readonly C[] = []): C[] => {
          const copy = [...cache];
          for (const at of changed) copy[at] = results[next++];
          return copy;
        };
        if (changed.length > 0) caches[first + i] = [0, 1].map((which) => updated(earlier[first + i]?.[which]));
        alarms.push(results[next++]);
        stats.bootstraps += bootstraps;
      });
      const needed = new Set([...caches.flat(2), ...(end < stages.length ? output : [])]);
      backend.release([...inputs, ...results].filter((ciphertext) => !needed.has(ciphertext)));
    }
    stats.steps++;
    return { caches, output, alarms };
  }

  /** The stages of each job, as [first, end]. */
  private jobsFor(stages: readonly StagePlan[], caches: State<C>['caches']): [number, number][] {
    const jobs: [number, number][] = [];
    let [seconds, ciphertexts] = [Infinity, 0];
    stages.forEach((stage, index) => {
      const count = (caches[index]?.flat().length ?? 0) + stage.results.length;
      [seconds, ciphertexts] = [seconds + stage.seconds, ciphertexts + count];
      if (seconds <= this.backend.secondsPerJob && ciphertexts <= MAX_JOB_CIPHERTEXTS) jobs.at(-1)![1]++;
      else [jobs[jobs.length], seconds, ciphertexts] = [[index, index + 1], stage.seconds, count];
    });
    return jobs;
  }

  private encryptEmbeddings({ input }: StagePlan, { ids, positions }: Pick<TokenStep, 'ids' | 'positions'>): C[] {
    const { backend, model } = this;
    const [logSlots, { width }] = [logSlotsOf(backend.params), model.config];
    const rows = ids.flatMap((row, i) => row.map((token, j) => model.embedding(token, positions[i][j])));
    const value = (element: number): number => rows[Math.floor(element / width)][element % width];
    return ciphertextsOf(logSlots, input.layout).map((number) =>
      backend.encrypt(pack(logSlots, input.layout, number, value), input),
    );
  }

  private checkAlarms(alarms: readonly C[]): void {
    const stage = alarms.findIndex((alarm) => rings(this.backend.decrypt(alarm)));
    if (stage < 0) return;
    const { layers } = this.model.config;
    throw new CiphermaxError(
      'OUT_OF_RANGE',
      `A value left its calibrated range in ${stage < layers ? `layer ${stage + 1} of ${layers}` : 'the output head'}, ` +
        'so there is no token. Calibrate on text like yours with `ciphermax compile TEXT_FILE --built-in`.',
    );
  }

  private decryptLogits({ output }: StagePlan, ciphertexts: readonly C[]): Float32Array {
    const { backend } = this;
    const logits = unpack(
      logSlotsOf(backend.params),
      output.layout,
      ciphertexts.map((c) => backend.decrypt(c)),
    );
    return Float32Array.from(roundToGrid(logits, Math.max(LOGIT_GRID, gridStep(backend.params, output.scale))));
  }
}

function openThread(
  params: Params,
  { digest, config, ranges }: ClientModel,
  served?: ServedModel,
): RemoteCalls<ClientFunctions> {
  const setup: ClientThreadSetup = { params: params.name, model: { digest, config, ranges }, served };
  return new RemoteCalls(new URL('./client-thread.js', import.meta.url), setup);
}

export function encryptedLlama(
  keyring: Keyring,
  worker: Worker,
  model: ClientModel,
  listeners: Listeners,
): EncryptedLlama {
  return new Engine(workerBackend(keyring, worker), openThread(keyring.owner.params, model), model, listeners);
}

export function simulatedLlama(
  params: Params,
  model: ClientModel,
  served: ServedModel,
  listeners: Listeners,
): EncryptedLlama {
  const thread = openThread(params, model, served);
  return new Engine(simulatedBackend(params, thread), thread, model, listeners);
}
