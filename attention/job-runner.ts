// The worker's core: stored bytes in, stored bytes out. It takes no object that could hold a secret, and its key
// loader refuses any file but an evaluation key.
import { totalmem } from 'node:os';
import { TransformCache } from '../he/bootstrap/transform-cache.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import { CiphermaxError } from '../he/errors.js';
import { download, upload, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import { damaged } from '../he/formats/container.js';
import { keyName } from '../he/keys/key-id.js';
import { checkMemory } from '../he/memory.js';
import type { Params } from '../he/params.js';
import type { DeviceOptions } from '../he/ring/devices.js';
import type { Poly } from '../he/ring/poly.js';
import { Ring } from '../he/ring/ring.js';
import { loadJob, saveResult, type Job } from './job-format.js';
import { KeyCache } from './key-cache.js';
import { bootstrapCount } from './plan.js';
import { rehearse, runProgram, type Rehearsal } from './programs.js';
import type { Observer } from './wide-thread.js';
import type { Assignment } from './worker.js';

export interface RunnerOptions extends DeviceOptions {
  /** How much memory evaluation keys may keep between jobs. */
  readonly keyCacheBytes?: number;
}

/** An assignment whose abort can be seen in the middle of synchronous work. */
export interface Run extends Omit<Assignment, 'signal'> {
  readonly checkAbort?: () => void;
}

interface Bench {
  readonly ring: Ring;
  readonly keys: KeyCache;
  readonly transforms: TransformCache;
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

/** Rehearses a stored job, whose plan may be anything. */
export function rehearseJob(job: Job, stackSize?: number): Rehearsal {
  try {
    return rehearse(job.owner.params, job, stackSize);
  } catch (error) {
    throw error instanceof RangeError
      ? damaged('job', `its plan does not fit its ciphertexts (${error.message})`)
      : error;
  }
}

export class JobRunner {
  private readonly benches = new Map<Params, Bench>();

  constructor(private readonly options: RunnerOptions = {}) {}

  /** Opens the device for a parameter set, and describes it. */
  open(params: Params): string {
    return this.benchFor(params).ring.device!.description;
  }

  /** One run at a time. */
  async run(run: Run): Promise<Uint8Array> {
    const job = loadJob(run.job);
    const { owner, program } = job;
    const bench = this.benchFor(owner.params);
    try {
      const { ring } = bench;
      const rehearsal = rehearseJob(job, ring.device!.stackSize);
      const { wanted, bytes } = bench.keys.reserve(owner, rehearsal.keys, run.keys);
      // The pool keeps what earlier jobs freed, and a card has room of its own.
      const available = Math.max(ring.work.peakBytes, ring.device!.ownBytes);
      const needed = ring.work.bytes + bytes + rehearsal.work.peakBytes - available;
      checkMemory('This job', needed, 'send it to a larger machine with --redis');

      const start = performance.now();
      const keys = await bench.keys.load(owner, wanted, run.readKey);
      const seconds = { loadKeys: secondsSince(start) };
      const before = ring.native!.finish();
      // A worker encodes each matrix once, for all its jobs.
      timed(seconds, 'matrices', () => {
        for (const id of rehearsal.matrices) {
          run.checkAbort?.();
          bench.transforms.get(id);
        }
      });
      const ciphertexts = this.evaluate(bench, keys, job, rehearsal, run, seconds);
      const counters = ring.native!.finish();
      for (const name in counters) if (!GAUGES.includes(name)) counters[name] -= before[name];
      const bootstraps = program.name === 'softmax' ? bootstrapCount(program.plan, ciphertexts.length) : 0;
      const report = { device: ring.device!.description, bootstraps, seconds, counters };
      return saveResult({ ...job, ciphertexts, report });
    } catch (error) {
      // A device that failed is opened afresh for the next job.
      if (error instanceof CiphermaxError && DEVICE_CODES.includes(error.code)) this.close();
      throw error instanceof RangeError ? damaged('job', `it cannot be evaluated (${error.message})`) : error;
    }
  }

  close(): void {
    for (const { ring } of this.benches.values()) ring.close();
    this.benches.clear();
  }

  private evaluate(
    { ring, transforms }: Bench,
    keys: Map<string, Poly>,
    job: Job,
    rehearsal: Rehearsal,
    { onProgress, checkAbort }: Run,
    seconds: Record<string, number>,
  ): PackedCiphertext[] {
    const stage = <T>(name: string, body: () => T): T => timed(seconds, name, body);
    const rounds = job.program.name === 'softmax' ? job.program.plan.rounds.length : 0;
    const firstProduct = ring.work.products;
    let [round, reported] = [0, -1];
    ring.onOperation = (): void => {
      checkAbort?.();
      const step = Math.floor((PROGRESS_STEPS * (ring.work.products - firstProduct)) / rehearsal.work.products);
      if (step > reported) onProgress?.({ round, rounds, fraction: (reported = step) / PROGRESS_STEPS });
    };
    const observer: Observer = { round: (number) => void (round = number), stage };
    const ev = new CkksEvaluator(ring, (id) => keys.get(keyName(id))!, transforms);
    try {
      return stage('evaluate', () =>
        ring.scope(() => {
          const results = runProgram(
            ev,
            job,
            ring.device!.stackSize,
            (first, end) => stage('transfers', () => upload(ring, job.ciphertexts.slice(first, end))),
            observer,
          );
          return stage('transfers', () => results.flatMap((stack) => download(ring, stack)));
        }),
      );
    } finally {
      ring.onOperation = undefined;
    }
  }

  private benchFor(params: Params): Bench {
    if (!this.benches.has(params)) {
      const ring = Ring.open(params, this.options);
      const budget = this.options.keyCacheBytes ?? Math.min(6e9, totalmem() / 3);
      this.benches.set(params, { ring, keys: new KeyCache(ring, budget), transforms: new TransformCache(ring) });
    }
    return this.benches.get(params)!;
  }
}
