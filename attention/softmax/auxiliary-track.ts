// The auxiliary track (the paper's "auxiliary thread"): one ciphertext with a value for each row, repeated.
//
// With two lanes, the slots of rows a and b are λa λb λa λb λa λb …, and each copy of λa is a replica with noise of its
// own. The replica sum (`average`) adds rotations by 2, 4, … and the conjugate, which leaves all replicas equal and real.
import { sharedSize } from '../../he/bootstrap/shared-keys.js';
import type { Stack, CircuitEvaluator, Target } from '../../he/evaluator.js';
import { affine, multiply, pendingFor, product, reinterpret, squareTimes } from '../../he/operations.js';
import { pendingPolynomial, polynomialDepth } from '../../he/polynomial/chebyshev.js';
import { pendingInverse, poleOf } from '../../he/polynomial/inverse.js';
import type { Observer } from '../../jobs/program.js';
import type { SoftmaxStage } from './main-track.js';
import type { RowLayout } from './packing.js';
import { SUM_AMPLITUDE, SUM_REACH, type Round } from './plan.js';

export class AuxiliaryTrack<C extends Stack> {
  private readonly lanes: number;
  private readonly bootstrapSlots: number;
  /** With their conjugates. */
  private readonly replicas: number;
  /** Summing the replicas of a result at this scale gives their mean at the default scale. */
  private readonly replicaScale: number;

  constructor(
    private readonly ev: CircuitEvaluator<C>,
    layout: RowLayout,
    private readonly observer: Observer<SoftmaxStage>,
    private readonly sharesKeys: boolean,
  ) {
    this.lanes = layout.lanes;
    this.bootstrapSlots = layout.period ? sharedSize(ev.params, layout.lanes, layout.fewSizes) : layout.lanes;
    this.replicas = (2 * ev.params.slots) / layout.lanes;
    this.replicaScale = ev.params.scale / this.replicas;
  }

  /** previous · sum^(−1 / 2^probe), up to the round's target. */
  nextFactor(sum: C, round: Round, previous?: C): C {
    const { ev, observer } = this;
    const { root, rootLevel, refreshFactor, unaveraged } = round;
    const [low, high] = round.interval;
    const gain = 4 / (high - low);
    const offset = poleOf(round.interval);
    if (root.length === 2) return affine(ev, sum, root[1] * gain, root[0] + root[1] * offset, rootLevel);

    return ev.scope(() => {
      const u = this.variable(sum, round, gain, offset);
      let pending = observer.stage('roots', () => {
        const scale = refreshFactor || unaveraged ? ev.params.scale : this.replicaScale;
        const value = this.inverseRoot(u, sum, round, { level: rootLevel, scale });
        return previous ? product(ev, previous, ev.rescale(value), rootLevel - 1) : value;
      });
      if (refreshFactor) {
        const request = {
          ...refreshFactor,
          slots: this.bootstrapSlots,
          scale: this.replicaScale,
          sharesKeys: this.sharesKeys,
        };
        pending = observer.stage('bootstraps', () => ev.bootstrap(ev.rescale(pending), request));
      }
      return unaveraged ? observer.stage('roots', () => ev.rescale(pending)) : this.average(pending);
    });
  }

  /**
   * An error that a whole row shares is corrected by the next round, but one that differs inside a row is doubled by
   * every squaring. So is an imaginary one, which a bootstrapped round cannot see. The mean of the replicas and of their
   * conjugates has neither.
   */
  private average(pending: C): C {
    const sum = this.observer.stage('sums', () => this.ev.sumSlots(pending, this.lanes, true, true));
    return reinterpret(sum, 1 / this.replicas);
  }

  /** The sum, mapped to [−2, 2] at the level that the root starts from. */
  private variable(sum: C, round: Round, gain: number, offset: number): C {
    const { ev, observer } = this;
    const level = round.rootLevel + 2 * (round.newton?.steps ?? 0) + polynomialDepth(round.root.length - 1);
    if (!round.refreshSum) return observer.stage('roots', () => affine(ev, sum, gain, offset, level));

    const { average } = round.refreshSum;
    const scale = average ? this.replicaScale : ev.params.scale;
    const pending = observer.stage('bootstraps', () => {
      const centered = ev.sum({ terms: [[sum, 1]], constant: offset / gain }, sum);
      const request = {
        slots: this.bootstrapSlots,
        amplitude: SUM_AMPLITUDE,
        level,
        scale,
        sharesKeys: this.sharesKeys,
      };
      return ev.bootstrap(reinterpret(centered, (gain * SUM_REACH) / 2), request);
    });
    return average ? this.average(pending) : observer.stage('bootstraps', () => ev.rescale(pending));
  }

  /** Pending. A Newton iteration is y ← (1 + 1/t)·y − sum · y^(t+1) / (t · target). */
  private inverseRoot(u: C, sum: C, { root, probe, newton, factored, interval }: Round, target: Target): C {
    const { ev } = this;
    const after = (steps: number): Target =>
      steps === 0 ? target : { level: target.level + 2 * steps, scale: ev.params.scale };
    const first = after(newton?.steps ?? 0);
    let pending = factored
      ? pendingInverse(ev, u, root, poleOf(interval), first)
      : pendingPolynomial(ev, u, root, first);
    for (let left = (newton?.steps ?? 0) - 1; newton && left >= 0; left--) {
      const y = ev.rescale(pending);
      const slope = -1 / (2 ** probe * newton.target);
      const at = pendingFor(ev.params, { level: y.level, scale: after(left).scale });
      const correction = multiply(ev, ev.rescaledSum({ terms: [[sum, slope]] }, at), y);
      const power = squareTimes(ev, y, probe);
      const scale = correction.scale * power.scale;
      pending = ev.sum(
        { products: [[correction, power]], terms: [[y, 1 + 2 ** -probe]] },
        { level: y.level - 1, scale },
      );
    }
    return pending;
  }
}
