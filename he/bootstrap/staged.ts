// The transforms of the `staged` method: sum the replicas, then run the FFT, a level for each run of its stages.
//
// Slots of period n belong to a polynomial in X^(N / 2n). Raising the modulus adds multiples of q0 to every other
// coefficient too, so the slots no longer repeat. Their sum over all rotations by multiples of n repeats again: it keeps
// the 2n coefficients, times the number of replicas, and cancels the rest (Cheon, Han, Kim, Kim and Song, Eurocrypt 2018).
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import { galoisOfRotation } from '../encoding.js';
import { KeySwitcher, type KeyLookup } from '../key-switcher.js';
import { rotationTier } from '../keys/key-id.js';
import type { MatrixCache } from '../linear/matrix-cache.js';
import { applyMatrix } from '../linear/product.js';
import { primeAt } from '../params.js';
import { inverse } from '../ring/modular.js';
import type { Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { dftMatrix } from './dft-matrices.js';
import { toCoefficientRuns, toSlotRuns } from './layout.js';
import { SINE_GAIN } from './sine.js';
import type { Transforms } from './transforms.js';

/** So many replicas are summed by the switch from the sparse secret itself, with a key for each. */
const SWITCHED_REPLICAS = 8;

export class StagedTransforms implements Transforms {
  constructor(
    private readonly ring: Ring,
    private readonly keys: KeyLookup,
    private readonly matrices: MatrixCache,
  ) {}

  toCoefficients(c: CkksCiphertext, slots: number): Poly {
    const { params } = this.ring;
    const runs = toCoefficientRuns(slots);
    return runs.reduce((poly, run, i) => {
      const switcher = new KeySwitcher(this.ring, this.keys, runs.length - i);
      // The first matrix has the shortest period, so it is the cheapest to keep for each input scale.
      const scale = primeAt(params, switcher.level) * (i === 0 ? primeAt(params, 0) / c.scale : 1);
      const encoding = { matrix: dftMatrix(slots, run, false), scale, basis: switcher.tier };
      return switcher.finish(applyMatrix(switcher, this.matrices, poly, encoding), true);
    }, c.poly);
  }

  toSlots(sparse: Poly, slots: number, top: number): CkksCiphertext {
    const { ring } = this;
    const { params } = ring;
    const runs = toSlotRuns(slots);
    // Summing the replicas multiplies by their number. Dividing beforehand, modulo Q, is exact but magnifies the noise
    // of the sum; dividing in the matrices costs them precision. So the matrices take about 3 bits each.
    const replicaBits = Math.log2(params.slots / slots);
    const matrixBits = Math.min(replicaBits, 3 * runs.length + 1);
    // Adding the conjugate doubles the real part.
    const gain = (params.scale * SINE_GAIN) / 2 / 2 ** matrixBits / primeAt(params, 0);
    const matrixScale = params.scale * gain ** (1 / runs.length);

    const tier = rotationTier(params, top);
    const first = new KeySwitcher(ring, this.keys, top, tier);
    let poly = ring.scope(() => {
      const raised = ring.raise(sparse, top + 1);
      return matrixBits === replicaBits
        ? this.sumReplicas(first, raised, slots)
        : this.sumManyReplicas(first, raised, slots, 2n ** BigInt(replicaBits - matrixBits));
    });
    let scale = params.scale;
    runs.forEach((run, i) => {
      const switcher = new KeySwitcher(ring, this.keys, top - i, tier);
      const encoding = { matrix: dftMatrix(slots, run, true), scale: matrixScale, basis: tier };
      poly = ring.scope(() => {
        const product = applyMatrix(switcher, this.matrices, poly, encoding);
        return switcher.finish(i < runs.length - 1 ? product : switcher.addConjugate(product), true);
      }, poly);
      scale *= params.scale / primeAt(params, top - i);
    });
    return { poly, level: top - runs.length, scale, count: poly.count };
  }

  /**
   * A raised polynomial is no larger than q0, so it is one digit, and one special prime takes the noise out again. Such
   * a switch is so cheap that one for each of the first rotations beats rotating afterwards.
   */
  private sumReplicas(switcher: KeySwitcher, raised: Poly, slots: number): Poly {
    const { params } = this.ring;
    const stride = Math.max(slots, params.slots / SWITCHED_REPLICAS);
    const small = new KeySwitcher(this.ring, this.keys, switcher.level, { ...switcher.tier, special: 1, digits: 1 });
    const steps = Array.from({ length: params.slots / stride }, (_, i) =>
      small.step('from-sparse', galoisOfRotation(params.degree, i * stride)),
    );
    return switcher.sumSlots(small.finish(small.apply(raised, steps), false), slots, stride);
  }

  /** Once divided, the polynomial is as large as any other. */
  private sumManyReplicas(switcher: KeySwitcher, raised: Poly, slots: number, divisor: bigint): Poly {
    const divided = this.ring.sum(raised, { terms: [[raised, (prime) => inverse(divisor, prime)]] });
    return switcher.sumSlots(switcher.apply(divided, [switcher.step('from-sparse')]), slots);
  }
}
