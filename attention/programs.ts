// Runs a job's program on an evaluator, and rehearses it on none, to learn which keys and how much memory it takes.
import { TransformCache, type MatrixId } from '../he/bootstrap/transform-cache.js';
import { CkksEvaluator, type CkksCiphertext } from '../he/ckks-evaluator.js';
import type { Ciphertext, Evaluator, Target } from '../he/evaluator.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import { product } from '../he/operations.js';
import type { Params } from '../he/params.js';
import { Poly } from '../he/ring/poly.js';
import { Ring } from '../he/ring/ring.js';
import type { Work } from '../he/ring/work.js';
import { softmaxCircuit } from './circuit.js';
import type { Program } from './job-format.js';
import type { Layout } from './packing.js';
import { sumOverStacks, UNOBSERVED, type Observer } from './wide-thread.js';

/** A job without its data. */
export interface Task {
  readonly program: Program;
  readonly layout: Layout;
  readonly ciphertexts: readonly Target[];
}

/** Σ_row p·v, in every slot of the row's lane. */
function weightedSum<C extends Ciphertext>(ev: Evaluator<C>, layout: Layout, weights: C[], values: C[]): C {
  const term = (stack: number): C => {
    const [p, v] = [weights[stack], values[stack]];
    const pending = product(ev, p, v, Math.min(p.level, v.level) - 1);
    return ev.sum({ terms: [[pending, 1]], collapse: true }, pending);
  };
  return ev.scope(() => ev.sumSlots(sumOverStacks(ev, weights.length, term), layout.lanes, true));
}

/** `load` gives the stack of the ciphertexts from `first` up to `end`. */
export function runProgram<C extends Ciphertext>(
  ev: Evaluator<C>,
  { program, layout, ciphertexts }: Task,
  stackSize: number,
  load: (first: number, end: number) => C,
  observer: Observer,
): C[] {
  const stacks = (start: number, count: number): C[] =>
    Array.from({ length: Math.ceil(count / stackSize) }, (_, i) =>
      load(start + i * stackSize, start + Math.min(count, (i + 1) * stackSize)),
    );
  if (program.name === 'softmax') {
    // Inputs with a guest are stacked apart from those without.
    const paired = layout.pairs?.length ?? 0;
    const scores = [...stacks(0, paired), ...stacks(paired, ciphertexts.length - paired)];
    return softmaxCircuit(ev, { ...program, layout, scores }, observer);
  }
  const half = ciphertexts.length / 2;
  return [weightedSum(ev, layout, stacks(0, half), stacks(half, half))];
}

export interface Rehearsal {
  readonly keys: readonly KeyId[];
  readonly matrices: readonly MatrixId[];
  /** Its peak leaves the keys out. */
  readonly work: Work;
}

/** A key as it lies on a device. */
export function keyShape(params: Params, id: KeyId): Poly {
  return new Poly(0, { ...id, count: id.digits, polys: 2, words: params.degree });
}

type DryCircuit = (ev: CkksEvaluator, stack: (target: Target, count: number) => CkksCiphertext) => unknown;

/** Runs any circuit on a ring that computes nothing. */
export function rehearseCircuit(params: Params, circuit: DryCircuit): Rehearsal {
  const ring = new Ring(params);
  const keys = new Map<string, KeyId>();
  const lookup = (id: KeyId): Poly => {
    keys.set(keyName(id), id);
    return keyShape(params, id);
  };
  const stack = ({ level, scale }: Target, count: number): CkksCiphertext => {
    return { level, scale, count, poly: ring.allocate({ count, polys: 2, limbs: level + 1, special: 0 }) };
  };
  const transforms = new TransformCache(ring);
  ring.scope(() => circuit(new CkksEvaluator(ring, lookup, transforms), stack));
  return { keys: [...keys.values()], matrices: transforms.ids, work: ring.work };
}

/** Throws a RangeError if the program's levels and scales do not fit together. */
export function rehearse(params: Params, task: Task, stackSize = 1): Rehearsal {
  return rehearseCircuit(params, (ev, stack) =>
    runProgram(ev, task, stackSize, (first, end) => stack(task.ciphertexts[first], end - first), UNOBSERVED),
  );
}
