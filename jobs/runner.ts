// The worker's core: stored bytes in, stored bytes out. It takes no object that could hold a secret, and its key
// loader refuses any file but an evaluation key.
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import { download, upload, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import { damaged } from '../he/formats/container.js';
import type { KeyLookup } from '../he/key-switcher.js';
import type { Params } from '../he/params.js';
import { CiphermaxError } from '../support/errors.js';
import { checkMemory } from '../support/memory.js';
import { dryRunJob, type DryRun } from './dry-run.js';
import { Engine, type EngineOptions } from './engine.js';
import { openJob, sealResult, type JobEnvelope } from './envelope.js';
import type { JobKeys } from './key-cache.js';
import { circuitFor, type Circuit, type Observer, type ProgramTable } from './program.js';
import { stubOf, type Assignment } from './worker.js';
import { WorkMeter } from './work-meter.js';

export interface RunnerOptions extends EngineOptions {
  /** The most work that a job may be, in estimated seconds of one core. Without it there is no ceiling. */
  readonly maxWorkSeconds?: number;
}

/** An assignment whose abort can be seen in the middle of synchronous work. */
export interface JobRun extends Omit<Assignment, 'signal'> {
  /** Called before each operation, of the dry run too. */
  readonly checkAbort?: () => void;
}

const PROGRESS_STEPS = 100;
const DEVICE_CODES = ['DEVICE_FAILED', 'OUT_OF_MEMORY'];
/** Counters that are states of the device. The others only grow, so a job reports what it added to them. */
export const GAUGES = ['peakBytes', 'bytesInUse'];

const secondsSince = (start: number): number => (performance.now() - start) / 1000;

function timed<T>(seconds: Record<string, number>, name: string, body: () => T): T {
  const start = performance.now();
  const result = body();
  seconds[name] = (seconds[name] ?? 0) + secondsSince(start);
  return result;
}

export class JobRunner {
  private readonly engines = new Map<Params, Engine>();

  constructor(
    private readonly programs: ProgramTable,
    private options: RunnerOptions = {},
  ) {}

  /** Opens the device for a parameter set, and describes it. */
  open(params: Params): string {
    return this.engineFor(params).ring.device!.description;
  }

  /** One run at a time. */
  async run(run: JobRun): Promise<Uint8Array> {
    const job = this.withStubs(openJob(run.job), run);
    const meter = new WorkMeter(job.owner.params, this.options.maxWorkSeconds, run.checkAbort);
    return this.attempt(job, circuitFor(this.programs, job, meter.spend), meter, run);
  }

  /** As `Residence` has them. */
  release(how: 'spare' | 'drop', ids: readonly string[]): void {
    for (const { residents } of this.engines.values()) residents[how](ids);
  }

  private withStubs(job: JobEnvelope, { residents }: JobRun): JobEnvelope {
    if (!residents) return job;
    const sent = [...job.ciphertexts];
    const inputs = this.engineFor(job.owner.params).residents.claim(residents.inputs);
    return { ...job, ciphertexts: inputs.map((resident) => (resident ? stubOf(resident) : sent.shift()!)) };
  }

  private async attempt(job: JobEnvelope, circuit: Circuit, meter: WorkMeter, run: JobRun): Promise<Uint8Array> {
    const { owner } = job;
    const engine = this.engineFor(owner.params);
    const { ring } = engine;
    try {
      const needs = dryRunJob(circuit, job, ring.device!.stackSize, meter.watch);
      const { wanted, bytes } = engine.keys.reserve(owner, needs.keys, run.keys);
      // The pool keeps what earlier jobs freed, and a card has room of its own.
      const available = Math.max(ring.work.peakBytes, ring.device!.ownBytes);
      const needed = ring.work.bytes + bytes + needs.work.peakBytes - available;
      checkMemory('This job', needed, 'leave it to a worker on a larger machine (--redis)');

      const start = performance.now();
      const keys = await engine.keys.load(owner, wanted, run);
      const seconds = { loadKeys: secondsSince(start) };
      const before = ring.native!.finish();
      engine.arrange();
      // A worker encodes each matrix once, for all its jobs.
      timed(seconds, 'matrices', () => {
        for (const encoding of needs.matrices) {
          run.checkAbort?.();
          engine.matrices.warm(encoding);
        }
        if (engine.replayer) engine.matrices.startJob(needs.matrices);
      });
      const ciphertexts = this.evaluate(engine, keys, job, circuit, needs, run, seconds);
      keys.checkUnchanged();
      const counters = ring.native!.finish();
      for (const name in counters) if (!GAUGES.includes(name)) counters[name] -= before[name];
      const report = { device: ring.device!.description, bootstraps: needs.bootstraps, seconds, counters };
      return sealResult({ ...job, ciphertexts, report });
    } catch (error) {
      const code = error instanceof CiphermaxError ? error.code : '';
      const memory = code === 'OUT_OF_MEMORY' && ring.device!.smallerBudget?.();
      // A device that failed is opened afresh for the next job, or at once for this one if less memory may do.
      if (DEVICE_CODES.includes(code)) this.close();
      if (memory) {
        this.options = { ...this.options, memory };
        return this.attempt(job, circuit, meter, run);
      }
      throw error instanceof RangeError ? damaged('job', `it cannot be evaluated (${error.message})`) : error;
    }
  }

  close(): void {
    for (const { ring } of this.engines.values()) ring.close();
    this.engines.clear();
  }

  private evaluate(
    { ring, matrices, residents, replayer }: Engine,
    keys: JobKeys,
    job: JobEnvelope,
    circuit: Circuit,
    needs: DryRun,
    { onProgress, checkAbort, residents: ids }: JobRun,
    seconds: Record<string, number>,
  ): PackedCiphertext[] {
    const stage = <T>(name: string, body: () => T): T => timed(seconds, name, body);
    const { rounds } = circuit;
    const firstProduct = ring.work.products;
    let round = 0;
    let reported = -1;
    ring.onOperation = (): void => {
      checkAbort?.();
      const step = Math.floor((PROGRESS_STEPS * (ring.work.products - firstProduct)) / needs.work.products);
      if (!(step > reported)) return;
      reported = step;
      onProgress?.({ round, rounds, fraction: step / PROGRESS_STEPS });
    };
    const observer: Observer = {
      stage,
      round(number) {
        checkAbort?.();
        round = number;
      },
    };
    const lookUp: KeyLookup = (id) => keys.get(id);
    const replays = replayer?.start(lookUp, job.owner.keyFingerprint, observer);
    const ev = new CkksEvaluator(ring, replays?.keys ?? lookUp, matrices);
    try {
      const onCard = residents.claim(ids?.inputs ?? []);
      const load = (first: number, end: number): CkksCiphertext =>
        onCard[first] ?? stage('transfers', () => upload(ring, job.ciphertexts.slice(first, end)));
      const deliver = (stack: CkksCiphertext, i: number): PackedCiphertext[] => {
        const id = ids?.results[i];
        if (id === undefined) return download(ring, stack);
        residents.keep(id, stack);
        return [];
      };
      return stage('evaluate', () =>
        ring.scope(() => {
          const results = circuit.run(
            ev,
            { stackSize: ring.device!.stackSize, load, repeat: replays?.repeat },
            observer,
          );
          return stage('transfers', () => results.flatMap(deliver));
        }),
      );
    } finally {
      ring.onOperation = undefined;
    }
  }

  private engineFor(params: Params): Engine {
    if (!this.engines.has(params)) {
      const engine = new Engine(params, this.options);
      this.engines.set(params, engine);
      // `auto` must not fall back to the CPU when a lost card is opened again.
      this.options = { ...this.options, device: engine.ring.device!.name };
    }
    return this.engines.get(params)!;
  }
}
