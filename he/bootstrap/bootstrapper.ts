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
import { checkLevel, type BootstrapRequest, type CircuitEvaluator, type Stack } from '../evaluator.js';
import { KeySwitcher, type KeyLookup } from '../key-switcher.js';
import { TO_SPARSE } from '../keys/key-id.js';
import type { MatrixCache } from '../linear/matrix-cache.js';
import { reinterpret } from '../operations.js';
import type { Params } from '../params.js';
import { SPARSE_WEIGHT } from '../random.js';
import type { Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { fftOf } from './layout.js';
import { checkFailure, evaluateSine } from './sine.js';
import { Transforms } from './transforms.js';

/** Two neighbours that fill all slots, and are alike, share all of a bootstrap but the sine. */
export function bootstrapGroups<C extends Stack>(params: Params, cs: readonly C[], slots: number): C[][] {
  const groups: C[][] = [];
  for (const c of cs) {
    const last = groups.at(-1);
    const joins =
      slots === params.slots && last?.length === 1 && last[0].scale === c.scale && last[0].count === c.count;
    if (joins) last.push(c);
    else groups.push([c]);
  }
  return groups;
}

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
    const turns = cs.map((c) => reinterpret(c, 1 / (2 * Math.PI * amplitude)));
    const sparse = ring.scope(() => this.toSparse(transforms.toCoefficients(turns, fft)));
    const xs = ring.scope(() => transforms.toSlots(sparse, fft, sharesKeys, cs.length), sparse);
    // The sine gives 2·sin(2πx).
    const target = { level, scale: (scale * amplitude) / 2 };
    return xs.map((x) => ring.scope(() => reinterpret(evaluateSine(ev, x, target), amplitude / 2), x));
  }

  private toSparse(poly: Poly): Poly {
    const switcher = new KeySwitcher(this.ring, this.keys, 0, TO_SPARSE);
    return switcher.finish(switcher.apply(poly, [switcher.step('to-sparse')]), false);
  }
}
