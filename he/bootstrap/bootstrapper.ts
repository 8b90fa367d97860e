// Bootstrapping of real slots. With x a slot's value over 2π · amplitude:
//
//   step                     level            a slot or a coefficient holds
//   slots to coefficients    input to 0       q0 · x
//   to the sparse secret     0                the same
//   raise the modulus        top              q0 · (x + I), where the integer I is within ±16
//   coefficients to slots    top to level+8   x + I
//   sine                     level+8 to level sin(2πx), in which I is gone
//
// Slots go to coefficients first, as in Chen and Han's slim bootstrap (Eurocrypt 2018): the sine acts on each slot's own
// value, and no transform follows to spread its error. The sparse secret keeps I small (Bossuat, Troncoso-Pastoriza and
// Hubaux, ACNS 2022). The result is a sine, not x itself. A caller that goes on to a polynomial fits that to the sine,
// and so may let |x| reach 1/12; refresh.ts is for those who need x.
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import { checkLevel, type BootstrapRequest, type CircuitEvaluator } from '../evaluator.js';
import { KeySwitcher, type KeyLookup } from '../key-switcher.js';
import { TO_SPARSE } from '../keys/key-id.js';
import type { MatrixCache } from '../linear/matrix-cache.js';
import { reinterpret } from '../operations.js';
import { SPARSE_WEIGHT } from '../random.js';
import type { Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { itemOfStack, stacked } from './groups.js';
import { fftOf } from './layout.js';
import { checkFailure, evaluateSine } from './sine.js';
import { Transforms } from './transforms.js';

export class Bootstrapper {
  private readonly transforms: Transforms;

  constructor(
    private readonly ev: CircuitEvaluator<CkksCiphertext>,
    private readonly ring: Ring,
    private readonly keys: KeyLookup,
    matrices: MatrixCache,
  ) {
    checkFailure(ring.params, SPARSE_WEIGHT);
    this.transforms = new Transforms(ring, keys, matrices);
  }

  /** Of one group of `bootstrapGroups`. */
  run(cs: readonly CkksCiphertext[], request: BootstrapRequest): CkksCiphertext[] {
    const { slots, amplitude, level, scale, sharesKeys = false, sharesPrime } = request;
    const { ev, ring, transforms } = this;
    const fft = fftOf(ring.params, slots, level, sharesPrime);
    checkLevel({ level: ring.params.maxLevel }, fft.top);
    for (const c of cs) checkLevel(c, fft.toCoefficients.length);
    const pairs = cs.length / 2;
    const stacks = (): CkksCiphertext[] =>
      [cs.slice(0, pairs), cs.slice(pairs)].map((half) => stacked(ring, half, fft.toCoefficients.length));
    const sparse = ring.scope(() => {
      const turns = (pairs > 1 ? stacks() : cs).map((c) => reinterpret(c, 1 / (2 * Math.PI * amplitude)));
      return this.toSparse(transforms.toCoefficients(turns, fft));
    });
    const xs = ring.scope(() => transforms.toSlots(sparse, fft, sharesKeys, Math.min(2, cs.length)), sparse);
    // The sine gives 2·sin(2πx).
    const target = { level, scale: (scale * amplitude) / 2 };
    const sineOf = (x: CkksCiphertext): CkksCiphertext => reinterpret(evaluateSine(ev, x, target), amplitude / 2);
    const sinesOf = (x: CkksCiphertext): CkksCiphertext[] =>
      pairs > 1
        ? Array.from({ length: pairs }, (_, i) => ring.scope(() => sineOf(itemOfStack(ring, x, i))))
        : [sineOf(x)];
    return xs.flatMap((x) => ring.scope(() => sinesOf(x), x));
  }

  private toSparse(poly: Poly): Poly {
    const switcher = new KeySwitcher(this.ring, this.keys, 0, TO_SPARSE);
    return switcher.finish(switcher.apply(poly, [switcher.step('to-sparse')]), false);
  }
}
