// The two linear steps of a bootstrap: an FFT each way, with a level for each run of its stages.
//
// Slots of period n belong to a polynomial in X^(N / 2n). Raising the modulus adds multiples of q0 to every other
// coefficient too, so the slots no longer repeat. Their sum over all rotations by multiples of n repeats again: it keeps
// the 2n coefficients, times the number of replicas, and cancels the rest (Cheon, Han, Kim, Kim and Song, Eurocrypt 2018).
// Three things make our transforms shorter than theirs.
//
// 1. The n real slots travel as n/2 complex ones, so the FFT has one bit less:
//
//      a b c d  ── times 1 1 i i ──►  a b ic id  ── sum of replicas ──►  a+ic b+id a+ic b+id
//      a b c d  ◄── real part ──  a+ic b+id c−ia d−ib  ◄── times 1 1 −i −i ──┘
//
//    The factors are part of a matrix, and the replicas have to be summed anyway. Where all slots are in use, two
//    ciphertexts travel as a + ib instead, and a conjugate parts them again.
// 2. A polynomial that has just been raised is no larger than q0. Its key switch has one digit and needs one special
//    prime, so its keys are a third of the usual size. The FFT's top run gets such a key for each diagonal. It may come
//    before the sum of the replicas, since its diagonals repeat as they do.
// 3. That run rescales by a prime which the later switches take as a special one, so it costs them no level.
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import { galoisOfRotation } from '../encoding.js';
import { KeySwitcher, type KeyLookup } from '../key-switcher.js';
import { oneDigitTier, bootstrapTiers } from '../keys/key-id.js';
import { imaginaryPart, imaginaryUnit } from '../linear/complex.js';
import { encodeRow, type Encoding } from '../linear/encode.js';
import type { MatrixCache } from '../linear/matrix-cache.js';
import { scheduleOf, type SlotMatrix } from '../linear/matrix.js';
import { applyMatrix, rotateOnto } from '../linear/product.js';
import { summingStages } from '../linear/rotations.js';
import { primeAt } from '../params.js';
import type { Poly } from '../ring/poly.js';
import type { Ring, SwitchStep } from '../ring/ring.js';
import { dftMatrix, radixOf, withTurnedHalf, type StageRun } from './dft-matrices.js';
import { FACTORED_SCALE } from './factored-cosine.js';
import { ENTRY_BITS, entryNoise, SPARSE_ROTATIONS, type Fft } from './layout.js';
import { SINE_GAIN } from './sine.js';

/** A giant step costs as much as five baby steps, so a matrix with no more diagonals than this takes none. */
const FEW_DIAGONALS = 7;

/** Each of its rotations also leads from the sparse secret to the main one. */
class SparseSwitcher extends KeySwitcher {
  override rotation(steps: number): SwitchStep {
    return this.step('from-sparse', galoisOfRotation(this.ring.params.degree, steps));
  }
}

/** The FFT's top run. Offsets past its period meet the same diagonals again, and so begin the sum of the replicas. */
function topMatrix(points: number, run: StageRun): SlotMatrix {
  const matrix = dftMatrix(points, run, true);
  const length = Math.max(SPARSE_ROTATIONS.least, radixOf(run));
  const offsets = Array.from({ length }, (_, i) => i * 2 ** run.from);
  return { ...matrix, name: `${matrix.name} top`, offsets, span: SPARSE_ROTATIONS.most * 2 ** run.from };
}

/** Shares a scale between runs, so that their roundings add the same error. */
function entryScales(runs: readonly StageRun[], scale: number): number[] {
  if (runs.length === 1) return [scale];
  const low = Math.sqrt((scale * entryNoise(runs[0])) / entryNoise(runs[1]));
  return [low, scale / low];
}

/** Twice the real part of the first ciphertext, plus i times that of the second. Imaginary noise would cross over. */
function joined(switcher: KeySwitcher, polys: readonly Poly[]): Poly {
  const { ring, basis } = switcher;
  const [a, b] = polys.map((poly) => switcher.addConjugate(poly));
  return b ? ring.sum(basis, { products: [[b, imaginaryUnit(ring, basis, 1)]], terms: [[a, 1n]] }) : a;
}

/** Twice the real part and twice the imaginary part. */
function parted(switcher: KeySwitcher, z: Poly): Poly[] {
  const { ring, basis } = switcher;
  const real = switcher.addConjugate(z);
  return [real, imaginaryPart(ring, basis, z, real)];
}

export class Transforms {
  constructor(
    private readonly ring: Ring,
    private readonly keys: KeyLookup,
    private readonly matrices: MatrixCache,
  ) {}

  /**
   * Down to level 0, with the real part of each slot, times q0, as a coefficient. Halves are not summed here: what that
   * sum would cancel lies in coefficients that `toSlots` drops.
   */
  toCoefficients(cs: readonly CkksCiphertext[], { points, halves, toCoefficients: levels }: Fft): Poly {
    const { ring } = this;
    const { params } = ring;
    // The first level brings the input's scale to q0. Where that is a large factor, an exact power of two takes a part.
    // Taking the real part doubles the values, and the mean of the halves halves them.
    const gain = primeAt(params, 0) / cs[0].scale / (halves ? 1 : 2);
    const entryBits = levels[0].length > 1 ? ENTRY_BITS.shared : ENTRY_BITS.single;
    const shift = Math.max(0, Math.floor(Math.log2(gain * params.scale)) - entryBits);
    const basis = { limbs: levels.length + 1, special: 0 };
    let polys = cs.map((c) => ring.sum(basis, { terms: [[c.poly, 1n << BigInt(shift)]] }));
    levels.forEach((runs, i) => {
      const level = levels.length - i;
      const switcher = new KeySwitcher(ring, this.keys, level, oneDigitTier(params, level));
      const scales = entryScales(runs, primeAt(params, level) * (i === 0 ? gain / 2 ** shift : 1));
      const applyRun = (input: Poly, run: StageRun, j: number): Poly => {
        const plain = dftMatrix(points, run, false);
        const matrix = halves && 2 ** run.to === points ? withTurnedHalf(plain, 2 * points, 1) : plain;
        return applyMatrix(switcher, this.matrices, input, { matrix, scale: scales[j], basis: switcher.tier });
      };
      polys = ring.scope(() => {
        const input = i === 0 ? joined(switcher, polys) : polys[0];
        return [switcher.finish(runs.reduce(applyRun, input), true)];
      }, polys);
    });
    return polys[0];
  }

  /**
   * From level 0 under the sparse secret to `top` under the main one, and on down the FFT's levels. Each slot of the
   * `count` results then has its coefficient over q0, times SINE_GAIN.
   */
  toSlots(sparse: Poly, fft: Fft, sharesKeys: boolean, count: number): CkksCiphertext[] {
    const { ring } = this;
    const { params } = ring;
    const { points, halves, top, toSlots: runs } = fft;
    // Replicas, butterflies and the conjugate add up N terms in all. Each run's entries take an equal share of the gain,
    // which leaves them 37 bits or more. The primes are not quite the default scale, and the result's scale says so.
    const wanted = params.scale * Math.sqrt(FACTORED_SCALE);
    const gain = (wanted * SINE_GAIN) / primeAt(params, 0) / params.degree;
    const entry = params.scale * gain ** (1 / runs.length);
    const scale = runs.reduce((held, _, i) => (held * params.scale) / primeAt(params, top + 1 - i), wanted);

    const tiers = bootstrapTiers(params, top, sharesKeys);
    const [topRun, ...lowerRuns] = runs;
    const first = topMatrix(points, topRun);
    const switchers = lowerRuns.map((_, i) => new KeySwitcher(ring, this.keys, top - i, tiers.rotations));
    let polys = ring.scope(() => {
      const switcher = new SparseSwitcher(ring, this.keys, top + 1, tiers.fromSparse);
      const encoding = { matrix: first, scale: entry * radixOf(topRun), basis: switcher.tier };
      return [this.topRun(switcher, switchers[0], ring.raise(sparse, top + 2), encoding)];
    });
    const period = first.offsets.length * 2 ** topRun.from;
    // The replicas' sum comes last, where it takes the conjugates in. But the halves must be summed before they are turned.
    const stages = summingStages(period, params.slots);
    const early = stages.splice(0, halves && period < 2 * points ? 1 : 0);
    const realParts = (switcher: KeySwitcher, z: Poly): Poly[] =>
      count === 1 ? [switcher.sumWithConjugates(z, stages)] : parted(switcher, z);
    lowerRuns.forEach((run, i) => {
      const switcher = switchers[i];
      const last = i === lowerRuns.length - 1;
      const plain = { ...dftMatrix(points, run, true), babyStepsOnly: 2 * radixOf(run) - 1 <= FEW_DIAGONALS };
      const matrix = halves && last ? withTurnedHalf(plain, 2 * points, -1) : plain;
      const encoding = { matrix, scale: entry * radixOf(run), basis: switcher.tier };
      polys = ring.scope(() => {
        const [poly] = polys;
        const input = i === 0 ? switcher.sumRotations(poly, early) : poly;
        const product = applyMatrix(switcher, this.matrices, input, encoding);
        return (last ? realParts(switcher, product) : [product]).map((part) => switcher.finish(part, true));
      }, polys);
    });
    return polys.map((poly) => ({ poly, level: top - lowerRuns.length, scale, count: poly.count }));
  }

  /** The baby steps lead from the sparse secret. Any giant steps follow the rescaling, under the main one. */
  private topRun(babies: SparseSwitcher, giants: KeySwitcher, raised: Poly, encoding: Encoding): Poly {
    const { ring } = this;
    const schedule = scheduleOf(encoding.matrix);
    const steps = schedule.babies.map((baby) => babies.rotation(baby));
    const sums = ring.scope(() => {
      const weights =
        this.matrices.get(encoding) ?? schedule.rows.map((_, i) => encodeRow(ring, encoding, schedule, i));
      return ring.switchAndWeigh(raised, babies.basis, steps, weights);
    }, raised);
    const rows = sums.map((sum) => ring.scope(() => babies.finish(sum, true), sum));
    return rows.reduceRight((sum, row) => rotateOnto(giants, sum, encoding.matrix.span!, row));
  }
}
