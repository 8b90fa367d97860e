import { galoisOfConjugation, galoisOfRotation } from './encoding.js';
import type { RotationStages } from './evaluator.js';
import { rotationTier, type KeyId, type Tier } from './keys/key-id.js';
import type { Basis, Poly } from './ring/poly.js';
import type { Ring, SwitchStep } from './ring/ring.js';

/** Finds an evaluation key on the ring's device. */
export type KeyLookup = (id: KeyId) => Poly;

/**
 * Key switches at one level, in one tier of keys. Results stay modulo QP, and can be switched again as they are,
 * which saves a quarter of the work of each step; `finish` brings one back.
 */
export class KeySwitcher {
  readonly basis: Basis;

  constructor(
    readonly ring: Ring,
    private readonly keys: KeyLookup,
    readonly level: number,
    readonly tier: Tier = rotationTier(ring.params, level),
  ) {
    this.basis = { limbs: level + 1, special: tier.special };
  }

  step(kind: KeyId['kind'], galois = 1): SwitchStep {
    return kind === 'galois' && galois === 1 ? { galois } : { galois, key: this.keys({ ...this.tier, kind, galois }) };
  }

  rotation(steps: number): SwitchStep {
    return this.step('galois', galoisOfRotation(this.ring.params.degree, steps));
  }

  apply(input: Poly, steps: readonly SwitchStep[], addend?: Poly): Poly {
    return this.ring.switchKeys(input, this.basis, steps, addend);
  }

  relinearize(input: Poly): Poly {
    return input.polys === 3 ? this.apply(input, [this.step('square')]) : input;
  }

  sumRotations(input: Poly, stages: RotationStages): Poly {
    return this.ring.scope(() => {
      let sum = input;
      for (const stage of stages) {
        const steps = stage.map((amount) => this.rotation(amount));
        sum = this.ring.scope(() => this.apply(sum, steps), sum);
      }
      return sum;
    });
  }

  /** Each may be modulo Q or modulo QP, and one may be a stack of one. */
  add(a: Poly, b: Poly): Poly {
    if (a.special !== b.special) {
      const [modQ, modQP] = a.special ? [b, a] : [a, b];
      if (a.count === b.count) return this.apply(modQ, [this.rotation(0)], modQP);
      return this.ring.scope(() => this.add(this.apply(modQ, [this.rotation(0)]), modQP));
    }
    return this.ring.sum(
      { ...this.basis, special: a.special },
      {
        terms: [
          [a, 1n],
          [b, 1n],
        ],
      },
    );
  }

  addConjugate(input: Poly): Poly {
    return this.apply(input, [this.rotation(0), this.step('galois', galoisOfConjugation(this.ring.params.degree))]);
  }

  /** `sumRotations` and then `addConjugate`. A last stage of two steps takes the conjugates in, which spares a switch. */
  sumWithConjugates(input: Poly, stages: RotationStages): Poly {
    const last = stages.at(-1);
    if (last?.length !== 2) return this.ring.scope(() => this.addConjugate(this.sumRotations(input, stages)));
    const { degree } = this.ring.params;
    const galois = last.map((steps) => galoisOfRotation(degree, steps));
    return this.ring.scope(() => {
      const sum = this.sumRotations(input, stages.slice(0, -1));
      const steps = [...galois, ...galois.map((element) => 2 * degree - element)];
      return this.apply(
        sum,
        steps.map((element) => this.step('galois', element)),
      );
    });
  }

  /** Divides by P and, in the same pass, by the level's prime if asked. */
  finish(input: Poly, rescale: boolean): Poly {
    const { limbs } = this.basis;
    if (input.special === 0 && !rescale) return input;
    return this.ring.divide(input, limbs, rescale ? limbs - 1 : limbs);
  }
}
