// Runs the HETAL baseline of docs/benchmarks.md on real ciphertexts, with keys that live in memory for the one run.
import { ciphertextCount, packSlots, unpackSlots } from '../attention/softmax/packing.js';
import type { Range } from '../attention/softmax/range.js';
import { measureAccuracy, plainSoftmax, type RowAccuracy } from '../attention/softmax/reference.js';
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { MatrixCache } from '../he/linear/matrix-cache.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import { evaluationKeyBytes } from '../he/keys/public-keys.js';
import { dryRunSteps } from '../jobs/dry-run.js';
import { badArgument } from '../support/errors.js';
import { download, upload } from '../he/formats/ciphertexts.js';
import type { KeyLookup } from '../he/key-switcher.js';
import { KeyHolder } from '../he/keys/key-holder.js';
import { SecretKey } from '../he/keys/secret-key.js';
import { paramsNamed, type Params } from '../he/params.js';
import { Ring } from '../he/ring/ring.js';
import { hetalCircuit } from './hetal-circuit.js';
import type { ComparisonName } from './hetal-comparison.js';
import { planHetal } from './hetal-plan.js';
import { keysInMemory } from './keys-in-memory.js';

export interface HetalRequest {
  readonly params: Params | string;
  /** Powers of two that fill whole ciphertexts. */
  readonly rows: number;
  readonly dim: number;
  readonly range: Range;
  readonly scores: Float32Array | Float64Array;
  readonly threads?: number;
  /** `composite`, the default, is HETAL's. `smooth` is a cheaper comparison that HETAL does not have. */
  readonly comparison?: ComparisonName;
}

export interface HetalResult extends RowAccuracy {
  /** Evaluation alone. */
  readonly seconds: number;
  readonly bootstraps: number;
}

/** Stands still for the work that a worker does once for all its jobs: keys, and the bootstrap's matrices. */
class Clock {
  private paused = 0;

  seconds(): number {
    return (performance.now() - this.paused) / 1000;
  }

  pausedFor<T>(work: () => T): T {
    const start = performance.now();
    const result = work();
    this.paused += performance.now() - start;
    return result;
  }
}

function openEvaluator(ring: Ring, holder: KeyHolder, clock: Clock): CkksEvaluator & { bootstraps: number } {
  const keys = keysInMemory(ring, holder);
  const lookup: KeyLookup = (id) => clock.pausedFor(() => keys(id));
  class UntimedTransforms extends MatrixCache {
    override get(...request: Parameters<MatrixCache['get']>): ReturnType<MatrixCache['get']> {
      return clock.pausedFor(() => super.get(...request));
    }
  }
  return new CkksEvaluator(ring, lookup, new UntimedTransforms(ring));
}

/** The most memory that a run takes, with its keys. */
export function hetalBytes(params: Params, { rows, dim, range }: Pick<HetalRequest, 'rows' | 'dim' | 'range'>): number {
  const plan = planHetal(params, rows, dim, range, 'composite');
  const { keys, work } = dryRunSteps(params, (ev, stack) => {
    const input = (): CkksCiphertext => stack({ level: plan.inputLevel, scale: params.scale }, 1);
    return hetalCircuit(ev, plan, Array.from({ length: ciphertextCount(params.slots, plan.layout) }, input));
  });
  return keys.reduce((bytes, id) => bytes + evaluationKeyBytes(params, id), work.peakBytes);
}

/** Blocks the calling thread until it is done. */
export function runHetal(request: HetalRequest): HetalResult {
  const { rows, dim, range, scores, threads, comparison = 'composite' } = request;
  const params = typeof request.params === 'string' ? paramsNamed(request.params) : request.params;
  const plan = planHetal(params, rows, dim, range, comparison);
  if (scores.length !== rows * dim) throw badArgument('scores', `${rows * dim} numbers`, scores.length);
  for (const score of scores) {
    if (!(score >= range[0] && score <= range[1])) throw badArgument('scores', `in [${range.join(', ')}]`, score);
  }

  const ring = Ring.open(params, { device: 'cpu', threads });
  try {
    const holder = new KeyHolder(ring, new SecretKey(params));
    const clock = new Clock();
    const ev = openEvaluator(ring, holder, clock);
    const encrypt = (_: unknown, item: number): CkksCiphertext => {
      const values = packSlots(params.slots, plan.layout, item, (index) => (scores[index] - plan.center) / plan.unit);
      return upload(ring, [holder.encrypt(values, { level: plan.inputLevel, scale: params.scale })]);
    };
    return ring.scope(() => {
      const inputs = Array.from({ length: ciphertextCount(params.slots, plan.layout) }, encrypt);
      const start = clock.seconds();
      const outputs = hetalCircuit(ev, plan, inputs);
      const seconds = clock.seconds() - start;

      const probabilities = new Float64Array(scores.length);
      outputs.forEach((c, item) => unpackSlots(plan.layout, item, holder.decrypt(download(ring, c)[0]), probabilities));
      return { seconds, bootstraps: ev.bootstraps, ...measureAccuracy(probabilities, plainSoftmax(scores, dim), dim) };
    });
  } finally {
    ring.close();
  }
}
