// Runs a circuit on a ring that computes nothing, to learn which keys and how much work and memory it takes.
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import type { Target } from '../he/evaluator.js';
import { damaged } from '../he/formats/container.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import { MatrixCache, type Encoding } from '../he/linear/matrix-cache.js';
import type { Params } from '../he/params.js';
import { Poly } from '../he/ring/poly.js';
import { Ring } from '../he/ring/ring.js';
import type { Work } from '../he/ring/work.js';
import type { JobEnvelope } from './envelope.js';
import { UNOBSERVED, type Circuit, type Observer } from './program.js';

export interface DryRun {
  readonly keys: readonly KeyId[];
  /** Those that fit the cache. */
  readonly matrices: readonly Encoding[];
  readonly matrixBytes: ReadonlyMap<string, number>;
  readonly bootstraps: number;
  /** Its peak leaves the keys out. */
  readonly work: Work;
}

/** A key as it lies on a device. */
export function keyShape(params: Params, id: KeyId): Poly {
  return new Poly(0, { ...id, count: id.digits, polys: 2, words: params.degree });
}

/** `stack` makes `count` ciphertexts without contents. */
type DrySteps = (
  ev: CkksEvaluator,
  stack: (target: Target, count: number) => CkksCiphertext,
  observer: Observer,
) => unknown;

/** Sees the tally so far before each operation and round, and at the end. It may throw to stop the run. */
export type Watch = (work: Work) => void;

export function dryRunSteps(params: Params, steps: DrySteps, watch?: Watch): DryRun {
  const ring = new Ring(params);
  ring.onOperation = (): void => watch?.(ring.work);
  const keys = new Map<string, KeyId>();
  const lookup = (id: KeyId): Poly => {
    keys.set(keyName(id), id);
    return keyShape(params, id);
  };
  const stack = ({ level, scale }: Target, count: number): CkksCiphertext => {
    return { level, scale, count, poly: ring.allocate({ count, polys: 2, limbs: level + 1, special: 0 }) };
  };
  const matrices = new MatrixCache(ring);
  const ev = new CkksEvaluator(ring, lookup, matrices);
  // A round need not have any operation.
  ring.scope(() => steps(ev, stack, { ...UNOBSERVED, round: () => watch?.(ring.work) }));
  watch?.(ring.work);
  return {
    keys: [...keys.values()],
    matrices: matrices.held,
    matrixBytes: matrices.sizes,
    bootstraps: ev.bootstraps,
    work: ring.work,
  };
}

export function dryRun(
  params: Params,
  circuit: Circuit,
  inputs: readonly Target[],
  stackSize = 1,
  watch?: Watch,
): DryRun {
  const steps: DrySteps = (ev, stack, observer) =>
    circuit.run(ev, { stackSize, load: (first, end) => stack(inputs[first], end - first) }, observer);
  return dryRunSteps(params, steps, watch);
}

/** For a stored job, which is to blame if its levels and scales do not fit together. */
export function dryRunJob(
  circuit: Circuit,
  job: Pick<JobEnvelope, 'owner' | 'ciphertexts'>,
  stackSize?: number,
  watch?: Watch,
): DryRun {
  try {
    return dryRun(job.owner.params, circuit, job.ciphertexts, stackSize, watch);
  } catch (error) {
    throw error instanceof RangeError
      ? damaged('job', `its plan does not fit its ciphertexts (${error.message})`)
      : error;
  }
}
