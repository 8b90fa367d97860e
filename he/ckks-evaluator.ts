import { Bootstrapper } from './bootstrap/bootstrapper.js';
import { bootstrapGroups } from './bootstrap/groups.js';
import type { CkksCiphertext } from './ckks-ciphertext.js';
import type { MatrixCache } from './linear/matrix-cache.js';
import { checkLevel, checkSum, termFactor, type BlockRow } from './evaluator.js';
import type { BootstrapRequest, CircuitEvaluator, RotationStages, Sum, Target, VaryingSlots } from './evaluator.js';
import { KeySwitcher, type KeyLookup } from './key-switcher.js';
import { rescalingTier } from './keys/key-id.js';
import { applyBlocks } from './linear/blocks.js';
import { imaginaryPart, imaginaryUnit } from './linear/complex.js';
import { picking } from './linear/gather.js';
import { applyKept } from './linear/kept.js';
import type { RealMatrix } from './linear/matrix.js';
import { applyMatrix, encodingOf } from './linear/product.js';
import { summingStages } from './linear/rotations.js';
import { pendingFor } from './operations.js';
import { primeAt, type Params } from './params.js';
import type { Poly } from './ring/poly.js';
import type { PolySum, Ring } from './ring/ring.js';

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
export class CkksEvaluator implements CircuitEvaluator<CkksCiphertext> {
  readonly params: Params;
  /** How many ciphertexts it has bootstrapped. */
  bootstraps = 0;
  private readonly bootstrapper: Bootstrapper;

  constructor(
    private readonly ring: Ring,
    private readonly keys: KeyLookup,
    private readonly matrices: MatrixCache,
  ) {
    this.params = ring.params;
    this.bootstrapper = new Bootstrapper(this, ring, keys, matrices);
  }

  scope<T>(body: () => T, consumed?: unknown): T {
    return this.ring.scope(body, consumed);
  }

  encode(
    values: (item: number) => Float64Array,
    { level, scale }: Target,
    count: number,
    varying?: VaryingSlots,
  ): CkksCiphertext {
    const { ring } = this;
    const shape = { count, limbs: level + 1, special: 0 };
    if (varying && ring.recording) {
      const request = { ...picking(varying.tensor, varying.indices()), scale, rotation: 0 };
      const [poly] = ring.gather(shape, request, [{ real: 0 }]) ?? [];
      if (poly) return { poly, level, scale, count };
      ring.recording.spoil();
    }
    const poly = ring.lift(shape, (item) => ({ re: values(item), scale }));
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
    return this.sumRotations(c, summingStages(period, this.params.slots), rescale, addConjugate);
  }

  sumRotations(c: CkksCiphertext, stages: RotationStages, rescale: boolean, addConjugate = false): CkksCiphertext {
    checkLevel(c, rescale ? 1 : 0);
    if (stages.length === 0 && rescale && !addConjugate) return this.rescale(c);
    const switcher = new KeySwitcher(this.ring, this.keys, c.level);
    const poly = this.scope(() => {
      const input = switcher.relinearize(c.poly);
      const sum = addConjugate ? switcher.sumWithConjugates(input, stages) : switcher.sumRotations(input, stages);
      return switcher.finish(sum, rescale);
    });
    if (!rescale) return { ...c, poly };
    return { ...c, poly, level: c.level - 1, scale: c.scale / primeAt(this.params, c.level) };
  }

  pair(a: CkksCiphertext, b: CkksCiphertext): CkksCiphertext {
    const { ring } = this;
    const basis = { limbs: a.level + 1, special: 0 };
    const sum = (): Poly =>
      ring.sum(basis, { products: [[b.poly, imaginaryUnit(ring, basis, 1)]], terms: [[a.poly, 1n]] });
    return { ...a, poly: this.scope(sum) };
  }

  unpair(c: CkksCiphertext): CkksCiphertext[] {
    const { ring } = this;
    const basis = { limbs: c.level + 1, special: 0 };
    const real = this.realPart(c);
    return [real, { ...real, poly: this.scope(() => imaginaryPart(ring, basis, c.poly, real.poly)) }];
  }

  realPart(c: CkksCiphertext): CkksCiphertext {
    return { ...this.sumRotations(c, [], false, true), scale: 2 * c.scale };
  }

  multiplyMatrices(
    terms: readonly (readonly [RealMatrix, CkksCiphertext])[],
    target: Target,
    stages: RotationStages = [],
  ): CkksCiphertext {
    const { ring } = this;
    const { level, scale } = pendingFor(this.params, target);
    const switcher = new KeySwitcher(ring, this.keys, level);
    const term = (index: number): Poly => {
      const [matrix, c] = terms[index];
      checkLevel(c, level);
      return applyMatrix(switcher, this.matrices, c.poly, encodingOf(switcher, matrix, scale / c.scale));
    };
    const poly = this.scope(() => {
      let sum = term(0);
      for (let i = 1; i < terms.length; i++) sum = this.scope(() => switcher.add(sum, term(i)), sum);
      return switcher.finish(switcher.sumRotations(sum, stages), true);
    });
    return { level: target.level, scale: target.scale, poly, count: poly.count };
  }

  multiplyBlocks(rows: readonly BlockRow[], inputs: readonly CkksCiphertext[]): CkksCiphertext[] {
    for (const { target } of rows) for (const input of inputs) checkLevel(input, target.level + 1);
    const switcherAt = (level: number): KeySwitcher => new KeySwitcher(this.ring, this.keys, level);
    const kept = inputs.length === 1 && rows.every(({ matrices }) => matrices[0].name !== undefined);
    const polys = kept
      ? applyKept(switcherAt, this.matrices, rows, inputs[0])
      : applyBlocks(switcherAt, this.matrices, rows, inputs);
    return polys.map((poly, i) => {
      const { level, scale } = rows[i].target;
      return { level, scale, poly, count: poly.count };
    });
  }

  bootstrap(c: CkksCiphertext, request: BootstrapRequest): CkksCiphertext {
    return this.bootstrapGroup([c], request)[0];
  }

  bootstrapAll(cs: readonly CkksCiphertext[], request: BootstrapRequest): CkksCiphertext[] {
    return bootstrapGroups(this.params, cs, request.slots).flatMap((group) =>
      this.scope(() => this.bootstrapGroup(group, request).map((pending) => this.rescale(pending))),
    );
  }

  protected bootstrapGroup(group: readonly CkksCiphertext[], request: BootstrapRequest): CkksCiphertext[] {
    for (const c of group) this.bootstraps += c.count;
    return this.scope(() => this.bootstrapper.run(group, request));
  }
}
