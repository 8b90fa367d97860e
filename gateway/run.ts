// One gateway's work on a call that it has claimed. Only `compute` makes bytes for a user, from what masking.ts returns.
import { readFile } from 'node:fs/promises';
import { type PackedCiphertext, saveCiphertexts } from '../he/formats/ciphertexts.js';
import { ResidentLost } from '../jobs/residency.js';
import type { Worker } from '../jobs/worker.js';
import type { CallStatus } from '../models/remote/protocol.js';
import { type Backend, type Dispatch, workerBackend } from '../models/run/backends.js';
import { checkLosses } from '../models/run/card-places.js';
import { newStats } from '../models/run/conversation.js';
import { CiphermaxError } from '../support/errors.js';
import { systemCodeOf } from '../support/file-errors.js';
import { writeOutput } from '../support/output-file.js';
import type { Listeners, Progress } from '../support/progress.js';
import { CallCaches, type LoggedStep } from './call-caches.js';
import { CallFolder, type CallRecord, type CallEnding } from './call-folder.js';
import type { Caches, StepAnswer } from './engine.js';
import { failureForUser } from './failures.js';
import { readCallInputs } from './inputs.js';
import { type KeySet, KeySets } from './key-sets.js';
import { notFound } from './limits.js';
import type { OfferedModel } from './offered-model.js';
import type { User } from './users.js';
import type { Workplace } from './workplace.js';

const RENEW_MS = 500;
/** The parts of a job's report that add up to its time. */
const TIMED = ['loadKeys', 'matrices', 'evaluate'];
/** A job that ends so costs its whole estimate. */
const BREAKING: readonly unknown[] = ['DEVICE_FAILED', 'OUT_OF_MEMORY'];

export class CallRun {
  private readonly stop = new AbortController();
  private progress?: (CallStatus & { status: 'running' })['progress'];
  private layer = 1;
  private workerSeconds = 0;
  /** Of the jobs so far, by the plan's estimate. */
  private estimatedSeconds = 0;
  private parent?: CallFolder;
  /** How often a card has lost the cache. */
  private losses = 0;

  constructor(
    private readonly place: Workplace,
    private user: User,
    private readonly call: CallFolder,
    private readonly record: CallRecord,
    private readonly model: OfferedModel,
    private readonly claim: number,
  ) {}

  /** Leaves the call to whichever gateway is next asked after it. */
  handBack(): void {
    this.stop.abort();
  }

  /** Never rejects. */
  async finish(): Promise<void> {
    const { call, record, place } = this;
    const facts = { user: this.user.name, call: call.id, model: this.model.listing.name };
    const timer = setInterval(() => this.renew(), RENEW_MS);
    let outcome = 'returned';
    place.log.info({ ...facts, attempt: this.claim }, 'call started');
    try {
      const ending = await this.compute().then(
        (): CallEnding => ({ status: 'done', bootstraps: record.bootstraps, workerSeconds: this.workerSeconds }),
        (error: unknown) => this.endingFor(error),
      );
      if (ending) call.end(ending);
      else call.handBack(this.claim);
      outcome = ending?.status ?? outcome;
    } catch (error) {
      place.log.error({ ...facts, error: (error as Error).message }, 'cannot end the call');
    } finally {
      clearInterval(timer);
    }
    place.metrics.callEnded(facts.model, outcome);
    place.log.info({ ...facts, outcome, workerSeconds: this.workerSeconds }, 'call ended');
  }

  private endingFor(error: unknown): CallEnding | undefined {
    if (this.stop.signal.aborted) return undefined;
    // The user has removed the key set, or the call that this one follows.
    const cause = systemCodeOf(error) === 'ENOENT' ? notFound('conversation') : error;
    const { code, message, stack } = cause as CiphermaxError;
    const isFault = !(cause instanceof CiphermaxError);
    this.place.log.warn({ call: this.call.id, code, error: message, ...(isFault && { stack }) }, 'call failed');
    return { status: 'failed', error: failureForUser(cause) };
  }

  private renew(): void {
    const { call, place } = this;
    try {
      const user = place.users.refreshed(this.user);
      const wanted = user && call.idleMs < place.patienceMs;
      if (!wanted || !call.renewClaim(this.claim, { status: 'running', progress: this.progress }))
        return this.handBack();
      this.user = user;
      this.parent?.touch();
    } catch (error) {
      place.log.warn({ call: call.id, error: (error as Error).message }, 'cannot renew the claim');
    }
  }

  private async compute(): Promise<void> {
    const { call, record, place, user } = this;
    const { masking } = place;
    const { signal } = this.stop;
    const keySet = new KeySets(place.data, user).get(record.request.keySet);
    const inputs = readCallInputs(keySet.owner, record, await readFile(call.file('input')));
    const backend = this.backendFor(keySet);
    const onProgress = (progress: Progress): void => {
      if (progress.status === 'model') this.layer = progress.layer;
    };
    const outputs: PackedCiphertext[] = [];
    let alarms: PackedCiphertext[] = [];
    const after = followedBy(record.request);
    this.parent = after === undefined ? undefined : CallFolder.of(place.data, user.id, after);
    const caches = await CallCaches.after(this.parent);
    let saved: Promise<void> | undefined;
    try {
      for (const [index, { output }] of record.steps.entries()) {
        const step = { plan: record.plan, index, input: inputs[index] };
        const result = await this.runStep(step, caches, backend, { signal, onProgress });
        caches.advance(step, result.caches);
        // The disk works while the masking does.
        if (index === record.steps.length - 1) saved = caches.write(call);
        saved?.catch(() => undefined);
        alarms = await masking.call('sumAlarms', [[...alarms, ...result.alarms]], signal);
        if (output) outputs.push(...(await masking.call('maskOutput', [result.output, output.layout], signal)));
      }
    } finally {
      // They are on the disk between calls, so Redis need hold none for a user who is idle.
      backend.release(caches.now.flat(2));
    }
    const alarm = await masking.call('mergeAlarms', [alarms], signal);
    await Promise.all([saved, writeOutput(call.file('output'), [saveCiphertexts(keySet.owner, [...outputs, alarm])])]);
    await place.usage.record(user, {
      kind: 'call',
      model: this.model.listing.name,
      call: call.id,
      tokens: record.tokens,
    });
  }

  /** The user pays for each job that is answered, but not for steps that a lost card makes run again. */
  private async runStep(
    step: LoggedStep,
    caches: CallCaches,
    backend: Backend<PackedCiphertext>,
    listeners: Listeners,
  ): Promise<StepAnswer> {
    const { signal } = this.stop;
    const { engine, turns } = this.model;
    const run = (
      { plan, index, input }: LoggedStep,
      before: Caches,
      runJob: typeof backend.run,
    ): Promise<StepAnswer> => {
      const inTurns: typeof backend = {
        secondsPerJob: backend.secondsPerJob,
        run: (dispatch, stats) => turns.take(this.user.id, signal, () => runJob(dispatch, stats)),
        release: backend.release,
        close: backend.close,
      };
      return engine.runStep(plan, index, { input, caches: before, backend: inTurns, listeners });
    };
    // The next call may well come to yet another card, and should not have to repeat those steps too.
    const saving = ({ reuse, ...dispatch }: Dispatch<PackedCiphertext>): Dispatch<PackedCiphertext> => ({
      ...dispatch,
      reuse: reuse && { ...reuse, checkpoint: reuse.checkpoint || this.losses > 0 },
    });
    for (let lost = false; ; lost = true) {
      try {
        if (lost) await caches.restore(async (earlier, before) => (await run(earlier, before, backend.run)).caches);
        return await run(step, caches.now, (dispatch) => this.runJob(backend, saving(dispatch)));
      } catch (error) {
        if (!(error instanceof ResidentLost)) throw error;
        checkLosses(++this.losses);
      }
    }
  }

  private backendFor({ id: stranger, folder, scoped }: KeySet): Backend<PackedCiphertext> {
    const { workforce } = this.place;
    const worker: Worker = {
      evaluate: (assignment) => workforce.evaluate({ ...assignment, model: { ...assignment.model!, stranger } }),
      release: (digests) => workforce.release?.(digests, stranger),
      close: async () => undefined,
    };
    return workerBackend(worker, folder, scoped);
  }

  /** A job that does not finish costs the part of its estimate that was done. */
  private async runJob(
    backend: Backend<PackedCiphertext>,
    dispatch: Dispatch<PackedCiphertext>,
  ): Promise<readonly PackedCiphertext[]> {
    const { usage, workforce } = this.place;
    // Another job has broken the gateway's own worker.
    if (workforce.failure?.aborted) this.handBack();
    this.stop.signal.throwIfAborted();
    usage.checkSeconds(this.user);
    const stats = newStats();
    const started = performance.now();
    let share = 0;
    const onProgress: typeof dispatch.onProgress = (progress) => {
      share = progress.fraction;
      dispatch.onProgress?.(progress);
      this.report(this.estimatedSeconds + share * dispatch.seconds);
    };
    try {
      const result = await backend.run({ ...dispatch, onProgress }, stats);
      this.estimatedSeconds += dispatch.seconds;
      await this.charge(TIMED.reduce((total, name) => total + (stats.seconds[name] ?? 0), 0));
      return result;
    } catch (error) {
      if (BREAKING.includes((error as CiphermaxError)?.code)) share = 1;
      await this.charge(Math.min(share * dispatch.seconds, (performance.now() - started) / 1000));
      throw error;
    }
  }

  private async charge(seconds: number): Promise<void> {
    const model = this.model.listing.name;
    const workerSeconds = Math.ceil(1000 * seconds) / 1000;
    this.workerSeconds += workerSeconds;
    this.place.metrics.jobEnded(model, workerSeconds);
    await this.place.usage.record(this.user, { kind: 'job', model, call: this.call.id, workerSeconds });
  }

  private report(done: number): void {
    const total = this.record.seconds;
    const pace = this.estimatedSeconds > 0 ? this.workerSeconds / this.estimatedSeconds : 1;
    const secondsLeft = Math.max(0, pace * (total - done));
    this.progress = {
      layer: this.layer,
      layers: this.model.engine.layers,
      fraction: Math.min(1, done / total),
      secondsLeft,
    };
  }
}

/** The id of the call whose conversation this one goes on with. */
export function followedBy(request: CallRecord['request']): string | undefined {
  return request.kind === 'decoder' && 'after' in request.from ? request.from.after : undefined;
}
