import type { Params } from '../params.js';

/** The first `limbs` primes of the ring, and the last `special` ones. */
export interface Basis {
  readonly limbs: number;
  readonly special: number;
}

/** `count` items of `polys` polynomials. `words` is below N for a polynomial in X^(N / words). */
export interface PolyShape extends Basis {
  readonly count: number;
  readonly polys: number;
  readonly words: number;
}

/** Polynomials in NTT form, in a device's memory. */
export class Poly implements PolyShape {
  readonly count: number;
  readonly polys: number;
  readonly limbs: number;
  readonly special: number;
  readonly words: number;

  constructor(
    readonly handle: number,
    shape: PolyShape,
  ) {
    ({ count: this.count, polys: this.polys, limbs: this.limbs, special: this.special, words: this.words } = shape);
  }

  get bytes(): number {
    return this.count * this.polys * (this.limbs + this.special) * this.words * 8;
  }
}

/** A key that a CPU keeps in its stored form. */
export class PackedKey extends Poly {
  constructor(
    handle: number,
    shape: PolyShape,
    private readonly storedBytes: number,
  ) {
    super(handle, shape);
  }

  override get bytes(): number {
    return this.storedBytes;
  }
}

/** The primes in each digit of a key, which has an item for each digit. */
export function digitSize({ limbs, count }: Pick<PolyShape, 'limbs' | 'count'>): number {
  return Math.ceil(limbs / count);
}

/** The places in the ring's list of the primes of a basis. */
export function primeIndices(params: Params, { limbs, special }: Basis): number[] {
  const skipped = params.primes.length - limbs - special;
  return Array.from({ length: limbs + special }, (_, position) => (position < limbs ? position : position + skipped));
}

/** The polynomials that a value holds, through arrays and plain objects. */
export function polysIn(value: unknown, found: Set<Poly> = new Set()): Set<Poly> {
  if (value instanceof Poly) return found.add(value);
  if (typeof value === 'object' && value !== null && !ArrayBuffer.isView(value)) {
    for (const part of Object.values(value)) polysIn(part, found);
  }
  return found;
}
