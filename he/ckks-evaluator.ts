import { Bootstrapper } from './bootstrap/bootstrapper.js';
import type { TransformCache } from './bootstrap/transform-cache.js';
import { slotsToCoefficients } from './encoding.js';
import { checkLevel, checkSum, termFactor } from './evaluator.js';
import type { BootstrapRequest, Ciphertext, Evaluator, Sum, Target } from './evaluator.js';
import { KeySwitcher, type KeyLookup } from './key-switcher.js';
import { rescalingTier } from './keys/key-id.js';
import { primeAt, type Params } from './params.js';
import type { Poly } from './ring/poly.js';
import type { PolySum, Ring } from './ring/ring.js';

export interface CkksCiphertext extends Ciphertext {
  /** May hold more primes than the level uses. */
  readonly poly: Poly;
}

function polySum(sum: Sum<CkksCiphertext>, target: Target): PolySum {
  checkSum(sum, target);
  return {
    products: sum.products?.map(([a, b]) => [a.poly, b.poly]),
    terms: sum.terms?.map(([term, coefficient]) => [term.poly, BigInt(termFactor(term, coefficient, target))]),
    constant: BigInt(Math.round((sum.constant ?? 0) * target.scale)),
    collapse: sum.collapse,
  };
}

/** CKKS arithmetic from evaluation keys alone. Nothing in it takes a secret or decrypts. */
export class CkksEvaluator implements Evaluator<CkksCiphertext> {
  readonly params: Params;
  private readonly bootstrapper: Bootstrapper;

  constructor(
    private readonly ring: Ring,
    private readonly keys: KeyLookup,
    transforms: TransformCache,
  ) {
    this.params = ring.params;
    this.bootstrapper = new Bootstrapper(this, ring, keys, transforms);
  }

  scope<T>(body: () => T, consumed?: unknown): T {
    return this.ring.scope(body, consumed);
  }

  encode(values: (item: number) => Float64Array, { level, scale }: Target, count: number): CkksCiphertext {
    const shape = { count, limbs: level + 1, special: 0 };
    const poly = this.ring.lift(shape, (item) => slotsToCoefficients({ re: values(item) }, scale));
    return { poly, level, scale, count };
  }

  sum(sum: Sum<CkksCiphertext>, target: Target): CkksCiphertext {
    const { level, scale } = target;
    const poly = this.ring.sum({ limbs: level + 1, special: 0 }, polySum(sum, target));
    return { poly, level, scale, count: poly.count };
  }

  rescaledSum(sum: Sum<CkksCiphertext>, pending: Target): CkksCiphertext {
    const { level, scale } = pending;
    checkLevel(pending, 1);
    const key = (): Poly => this.keys({ ...rescalingTier(this.params, level), kind: 'square', galois: 1 });
    const poly = this.ring.rescale(level + 1, polySum(sum, pending), key);
    return { poly, level: level - 1, scale: scale / primeAt(this.params, level), count: poly.count };
  }

  rescale(pending: CkksCiphertext): CkksCiphertext {
    return this.rescaledSum({ terms: [[pending, 1]] }, pending);
  }

  rotate(c: CkksCiphertext, steps: number): CkksCiphertext {
    const switcher = new KeySwitcher(this.ring, this.keys, c.level);
    const rotated = (): Poly => switcher.apply(switcher.relinearize(c.poly), [switcher.rotation(steps)]);
    return { ...c, poly: this.scope(() => switcher.finish(rotated(), false)) };
  }

  sumSlots(c: CkksCiphertext, period: number, rescale: boolean, addConjugate = false): CkksCiphertext {
    checkLevel(c, rescale ? 1 : 0);
    if (period === this.params.slots && rescale && !addConjugate) return this.rescale(c);
    const switcher = new KeySwitcher(this.ring, this.keys, c.level);
    const poly = this.scope(() => {
      const sum = switcher.sumSlots(switcher.relinearize(c.poly), period);
      return switcher.finish(addConjugate ? switcher.addConjugate(sum) : sum, rescale);
    });
    if (!rescale) return { ...c, poly };
    return { ...c, poly, level: c.level - 1, scale: c.scale / primeAt(this.params, c.level) };
  }

  bootstrap(c: CkksCiphertext, request: BootstrapRequest): CkksCiphertext {
    return this.scope(() => this.bootstrapper.run(c, request));
  }
}
