// A softmax on the main track alone, for rows that fit in few ciphertexts and may be rough.
//
// It normalizes and squares, as circuit.ts does, but takes no root. It divides by Goldschmidt's iteration, with the
// factors multiplied straight into the row. If the sums s lie in [low, high], then
//
//   f = low + high − s        y ← y · f        s ← s · f
//
// leaves them in [low · high, (low + high)² / 4], which is a quarter of their ratio for each level. The row is the whole
// state, so one bootstrap may come between any two levels where the sums are near enough to each other.
import { z } from 'zod';
import { sharedSize, type FewSizes } from '../../he/bootstrap/shared-keys.js';
import type { CircuitEvaluator, Stack } from '../../he/evaluator.js';
import { summingStages } from '../../he/linear/rotations.js';
import { affine, dropTo, multiply, reinterpret } from '../../he/operations.js';
import { evaluateWithGiant, polynomialDepth } from '../../he/polynomial/chebyshev.js';
import type { Observer } from '../../jobs/program.js';
import type { SoftmaxStage } from './main-track.js';

const level = z.int().min(1).max(63);

/** `level` is that of the result. */
const moveSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('square'), level }),
  /** `sums` has low + high for each level. */
  z.object({ kind: z.literal('divide'), level, sums: z.array(z.number().positive()).min(1).max(16) }),
  /** The mean of so many copies of a row has less of the bootstrap's noise. */
  z.object({
    kind: z.literal('refresh'),
    level,
    amplitude: z.number().positive(),
    copies: z.literal([1, 4, 16]),
    sharesPrime: z.boolean(),
  }),
]);

export const oneTrackSchema = z.object({
  inputLevel: level,
  /** A multiple of exp(x / 2^k), of the range mapped to [−2, 2]. */
  exponential: z.array(z.number()).min(3).max(128),
  moves: z.array(moveSchema).min(1).max(64),
});

export type Move = z.infer<typeof moveSchema>;
export type OneTrackPlan = z.infer<typeof oneTrackSchema>;

/** Each ciphertext repeats after `period` slots, and a row's places are `lanes` apart. */
export interface OneTrackRows {
  readonly lanes: number;
  readonly period: number;
  /** See shared-keys.ts. */
  readonly fewSizes?: FewSizes;
  /** Of the range of the scores, whose middle is zero. */
  readonly width: number;
}

export class OneTrack<C extends Stack> {
  constructor(
    private readonly ev: CircuitEvaluator<C>,
    private readonly rows: OneTrackRows,
    private readonly observer: Observer<SoftmaxStage>,
  ) {}

  /** Also gives the exponential's largest giant step of each ciphertext, from which a check of the range can go on. */
  run({ inputLevel, exponential, moves }: OneTrackPlan, scores: readonly C[]): { probabilities: C[]; giants: C[] } {
    const { ev, observer } = this;
    const target = { level: inputLevel - polynomialDepth(exponential.length - 1), scale: ev.params.scale };
    const evaluate = (x: C): [C, C] =>
      evaluateWithGiant(ev, affine(ev, dropTo(x, inputLevel), 4 / this.rows.width, 0, inputLevel), exponential, target);
    const started = observer.stage('exponential', () => scores.map((x) => ev.scope(() => evaluate(x))));
    let row = started.map(([y]) => y);
    for (const move of moves) row = ev.scope(() => this.make(move, row), row);
    return { probabilities: row, giants: started.map(([, giant]) => giant) };
  }

  private make(move: Move, row: C[]): C[] {
    const { observer } = this;
    switch (move.kind) {
      case 'square':
        return observer.stage('squarings', () => row.map((y) => this.times(y, y, move.level)));
      case 'divide':
        return this.divide(row, move);
      case 'refresh':
        return observer.stage('bootstraps', () => this.refresh(row, move));
    }
  }

  private divide(row: C[], { level, sums }: Move & { kind: 'divide' }): C[] {
    const { ev, observer } = this;
    const start = { level: level + sums.length, scale: ev.params.scale };
    const stages = summingStages(this.rows.lanes, this.rows.period);
    const terms = row.map((y) => [y, 1] as const);
    const total = (): C => ev.sumRotations(ev.sum({ terms }, start), stages, false);
    let sum = observer.stage('sums', () => ev.scope(total));
    let held = row;
    for (const [i, constant] of sums.entries()) {
      const step = (): [C[], C] => {
        const factor = ev.sum({ terms: [[sum, -1]], constant }, sum);
        const times = (x: C): C => this.times(x, factor, sum.level - 1);
        return [held.map(times), i + 1 < sums.length ? times(sum) : sum];
      };
      [held, sum] = observer.stage('roots', () => ev.scope(step, i === 0 ? sum : [held, sum]));
    }
    return held;
  }

  private refresh(row: C[], { level, amplitude, copies, sharesPrime }: Move & { kind: 'refresh' }): C[] {
    const { ev } = this;
    const slots = sharedSize(ev.params, this.rows.period, this.rows.fewSizes);
    const request = { slots, level, amplitude, scale: ev.params.scale / copies, sharesKeys: true, sharesPrime };
    if (copies === 1) return ev.bootstrapAll(row, request);
    const stages = summingStages(this.rows.period, copies * this.rows.period);
    return row.map((y) => reinterpret(ev.sumRotations(ev.bootstrap(y, request), stages, true), 1 / copies));
  }

  /** Read at the default scale, which multiplies it by that scale over the prime. The plan counts on that. */
  private times(a: C, b: C, level: number): C {
    return { ...multiply(this.ev, a, b, level), scale: this.ev.params.scale };
  }
}
