// The worker's core: stored bytes in, stored bytes out. It takes no object that could hold a secret, and its key
// loader refuses any file but an evaluation key.
import { randomUUID } from 'node:crypto';
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import { damaged } from '../he/formats/container.js';
import type { KeyLookup } from '../he/key-switcher.js';
import type { Params } from '../he/params.js';
import { CiphermaxError } from '../support/errors.js';
import { checkMemory } from '../support/memory.js';
import { dryRunJob, type DryRun } from './dry-run.js';
import { Engine, type EngineOptions } from './engine.js';
import { openJob, sealResult, type JobEnvelope } from './envelope.js';
import type { JobKeys } from './key-cache.js';
import { circuitFor, type Circuit, type Inputs, type Observer, type ProgramTable } from './program.js';
import { ResidentLost } from './residency.js';
import { Transfers } from './transfers.js';
import type { Assignment } from './worker.js';
import { WorkMeter } from './work-meter.js';

export interface RunnerOptions extends EngineOptions {
  /** By which clients know the worker whose card keeps their ciphertexts. */
  readonly id?: string;
  /** The most work that a job may be, in estimated seconds of one core. Without it there is no ceiling. */
  readonly maxWorkSeconds?: number;
}

/** An assignment whose abort can be seen in the middle of synchronous work. */
export interface JobRun extends Omit<Assignment, 'signal'> {
  /** Called before each operation, of the dry run too. */
  readonly checkAbort?: () => void;
}

/** A job that is ready to be evaluated. */
interface Prepared {
  readonly job: JobEnvelope;
  readonly circuit: Circuit;
  readonly needs: DryRun;
  readonly keys: JobKeys;
  readonly transfers: Transfers;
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
  private readonly id: string;

  constructor(
    private readonly programs: ProgramTable,
    private options: RunnerOptions = {},
  ) {
    this.id = options.id ?? randomUUID();
  }

  /** Opens the device for a parameter set, and describes it. */
  open(params: Params): string {
    return this.engineFor(params).ring.device!.description;
  }

  /** One run at a time. */
  async run(run: JobRun): Promise<Uint8Array> {
    const job = openJob(run.job);
    try {
      return await this.attempt(job, run);
    } catch (error) {
      if (!(error instanceof ResidentLost)) throw error;
      const report = { device: this.open(job.owner.params), bootstraps: 0, seconds: {}, counters: {} };
      return sealResult({ ...job, ciphertexts: [], report, lost: true });
    }
  }

  /** As `Residence` has it. */
  drop(ids: readonly string[]): void {
    for (const { residents } of this.engines.values()) residents.drop(ids);
  }

  private async attempt(sent: JobEnvelope, run: JobRun): Promise<Uint8Array> {
    const { owner } = sent;
    const engine = this.engineFor(owner.params);
    const { ring } = engine;
    const transfers = new Transfers(engine, sent, { keyFingerprint: owner.keyFingerprint, alone: run.alone });
    const job = { ...sent, ciphertexts: transfers.inputs };
    const meter = new WorkMeter(owner.params, this.options.maxWorkSeconds, run.checkAbort);
    const circuit = circuitFor(this.programs, job, meter.spend);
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
      // A worker keeps these for all its jobs. A CPU waits with the others until a second job asks for them.
      timed(seconds, 'matrices', () => {
        for (const encoding of ring.device!.card ? needs.matrices : needs.recurring) {
          run.checkAbort?.();
          engine.matrices.warm(encoding);
        }
        if (engine.replayer) engine.matrices.startJob(needs.matrices);
      });
      const ciphertexts = this.evaluate(engine, { job, circuit, needs, keys, transfers }, run, seconds);
      keys.checkUnchanged();
      const counters = ring.native!.finish();
      for (const name in counters) if (!GAUGES.includes(name)) counters[name] -= before[name];
      const report = {
        device: ring.device!.description,
        bootstraps: job.rehearsal ? 0 : needs.bootstraps,
        seconds,
        counters,
      };
      const kept = transfers.kept.size > 0 ? { keeper: this.id, ids: [...transfers.kept] } : undefined;
      return sealResult({ ...job, ciphertexts, report, kept });
    } catch (error) {
      const code = error instanceof CiphermaxError ? error.code : '';
      const memory = code === 'OUT_OF_MEMORY' && ring.device!.smallerBudget?.();
      // A device that failed is opened afresh for the next job, or at once for this one if less memory may do.
      if (DEVICE_CODES.includes(code)) this.close();
      if (memory) {
        this.options = { ...this.options, memory };
        return this.attempt(sent, run);
      }
      throw error instanceof RangeError ? damaged('job', `it cannot be evaluated (${error.message})`) : error;
    }
  }

  close(): void {
    for (const { ring } of this.engines.values()) ring.close();
    this.engines.clear();
  }

  private evaluate(
    { ring, matrices, replayer }: Engine,
    { job, circuit, needs, keys, transfers }: Prepared,
    { onProgress, checkAbort }: JobRun,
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
    const replays = replayer?.start(lookUp, job.owner.keyFingerprint, observer, job.rehearsal !== undefined);
    const ev = new CkksEvaluator(ring, replays?.keys ?? lookUp, matrices);
    const inputs: Inputs<CkksCiphertext> = {
      stackSize: ring.device!.stackSize,
      load: (first, end) => stage('transfers', () => transfers.load(first, end)),
      repeat: replays?.repeat,
    };
    try {
      if (job.rehearsal && !replays) return [];
      return stage('evaluate', () =>
        ring.scope(() => {
          const results = circuit.run(ev, inputs, observer);
          return stage('transfers', () => transfers.deliver(results));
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
