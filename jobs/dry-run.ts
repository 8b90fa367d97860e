// Runs a circuit on a ring that computes nothing, to learn which keys and how much work and memory it takes.
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import type { Target } from '../he/evaluator.js';
import { damaged } from '../he/formats/container.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import type { Encoding } from '../he/linear/encode.js';
import { MatrixCache } from '../he/linear/matrix-cache.js';
import type { Params } from '../he/params.js';
import { Poly } from '../he/ring/poly.js';
import { Ring } from '../he/ring/ring.js';
import type { Tally, Work } from '../he/ring/work.js';
import type { JobEnvelope } from './envelope.js';
import { UNOBSERVED, type Circuit, type Observer, type Repeat } from './program.js';

export interface DryRun {
  readonly keys: readonly KeyId[];
  /** Those that fit the cache. */
  readonly matrices: readonly Encoding[];
  /** Those of them that it uses more than once, or that the next tokens will. */
  readonly recurring: readonly Encoding[];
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
  repeat: Repeat<CkksCiphertext>,
) => unknown;

/** Sees the tally so far before each operation and round, and at the end. It may throw to stop the run. */
export type Watch = (work: Work) => void;

/** What a repeated part adds to a dry run. */
interface DryPart {
  readonly keys: readonly KeyId[];
  readonly matrices: readonly Encoding[];
  readonly bootstraps: number;
  readonly work: Tally;
  /** Beyond what was held before it, and without its matrices. */
  readonly peakBytes: number;
  readonly outputs: readonly CkksCiphertext[];
}

const parts = new WeakMap<object, DryPart>();

export function dryRunSteps(params: Params, steps: DrySteps, watch?: Watch): DryRun {
  const ring = new Ring(params);
  ring.onOperation = (): void => watch?.(ring.work);
  const keys = new Map<string, KeyId>();
  let partKeys: Map<string, KeyId> | undefined;
  const lookup = (id: KeyId): Poly => {
    (partKeys ?? keys).set(keyName(id), id);
    return keyShape(params, id);
  };
  const stack = ({ level, scale }: Target, count: number): CkksCiphertext => {
    return { level, scale, count, poly: ring.allocate({ count, polys: 2, limbs: level + 1, special: 0 }) };
  };
  const matrices = new MatrixCache(ring);
  const ev = new CkksEvaluator(ring, lookup, matrices);
  const repeat: Repeat<CkksCiphertext> = (part, inputs, body) => {
    const { work } = ring;
    const known = parts.get(part);
    if (known) {
      for (const id of known.keys) lookup(id);
      for (const encoding of known.matrices) matrices.warm(encoding);
      ev.bootstraps += known.bootstraps;
      work.add(known.work, known.peakBytes);
      return known.outputs.map((output) => stack(output, output.count));
    }
    const before = { work: { ...work }, bootstraps: ev.bootstraps, matrixBytes: matrices.bytes };
    partKeys = new Map();
    matrices.asked = new Map();
    work.peakBytes = work.bytes;
    const outputs = body(inputs);
    const peakBytes = Math.max(0, work.peakBytes - before.work.bytes - (matrices.bytes - before.matrixBytes));
    work.peakBytes = Math.max(work.peakBytes, before.work.peakBytes);
    const used = { keys: [...partKeys.values()], matrices: [...matrices.asked.values()] };
    parts.set(part, {
      ...used,
      outputs: [...outputs],
      peakBytes,
      bootstraps: ev.bootstraps - before.bootstraps,
      work: work.since(before.work),
    });
    partKeys = matrices.asked = undefined;
    for (const id of used.keys) lookup(id);
    return outputs;
  };
  // A round need not have any operation.
  ring.scope(() => steps(ev, stack, { ...UNOBSERVED, round: () => watch?.(ring.work) }, repeat));
  watch?.(ring.work);
  return {
    keys: [...keys.values()],
    matrices: matrices.held,
    recurring: matrices.recurring,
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
  const steps: DrySteps = (ev, stack, observer, repeat) =>
    circuit.run(ev, { stackSize, repeat, load: (first, end) => stack(inputs[first], end - first) }, observer);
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
