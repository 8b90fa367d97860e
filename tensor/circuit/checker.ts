// Makes the checks of one circuit, usual or steep as its steps say.
import type { CircuitEvaluator, Stack } from '../../he/evaluator.js';
import type { Observer } from '../../jobs/program.js';
import { logSlotsOf, periodOf } from '../packing/layout.js';
import { turningReach } from './bootstrap.js';
import { type Checks, intervalCheck, sizeCheck, sizeReach } from './checks.js';
import { farCheck, joined, nearCheck, steepCheck } from './steep-checks.js';
import type { PlacedStep } from './step.js';

/** What a kernel with checks works with. */
export interface Workbench<C extends Stack> {
  readonly ev: CircuitEvaluator<C>;
  readonly observer: Observer;
  readonly checker: Checker<C>;
}

export class Checker<C extends Stack> {
  /** Each has a dither of its own. */
  private sizeChecks = 0;

  constructor(private readonly ev: CircuitEvaluator<C>) {}

  interval(step: PlacedStep, u: C, squarings: number): Checks<C> {
    if (step.steep) return steepCheck(this.ev, u, squarings, this.periodOf(step));
    return { interval: [intervalCheck(this.ev, u, squarings)] };
  }

  size(x: C, bound: number): C {
    return sizeCheck(this.ev, x, bound, this.sizeChecks++);
  }

  /** Of a step's ciphertexts before their bootstrap, and after it. */
  refreshed(step: PlacedStep, before: readonly C[], after: readonly C[]): Checks<C> {
    const { ev } = this;
    const { bound } = step;
    if (!step.steep) return { size: before.map((c) => this.size(c, bound)) };
    const reach = sizeReach(step.refreshStyle !== undefined) * bound;
    const near = after.map((c) => nearCheck(ev, c, reach, this.periodOf(step)));
    const size = before.map((c, i) => farCheck(ev, c, after[i], turningReach(step) * bound, this.sizeChecks++));
    return joined([...near, { size }]);
  }

  private periodOf({ layout }: PlacedStep): number {
    return periodOf(logSlotsOf(this.ev.params), layout.bits.flat());
  }
}
