import type { Params } from '../params.js';
import type { NativeDevice } from './addon.js';
import { openDevice, type Device, type DeviceOptions } from './devices.js';
import { Poly, polysIn, primeIndices, type Basis, type Shape } from './poly.js';
import { Work } from './work.js';

/** An integer, or its residue at each prime. */
export type Scalar = bigint | ((prime: bigint, index: number) => bigint);

export interface PolySum {
  readonly products?: readonly (readonly [Poly, Poly])[];
  readonly terms?: readonly (readonly [Poly, Scalar])[];
  readonly constant?: bigint;
  /** Also sums over the items of stacks. */
  readonly collapse?: boolean;
}

export interface SwitchStep {
  readonly galois: number;
  readonly key?: Poly;
}

/**
 * RNS polynomials on one device; he/native/backend.hpp defines the operations. The garbage collector cannot see their
 * size, so scopes free them. A ring without a device computes nothing and only tallies the work.
 */
export class Ring {
  readonly work = new Work();
  readonly native?: NativeDevice;
  /** Runs before each operation. It may throw to stop a long evaluation. */
  onOperation?: () => void;
  private scopes: Set<Poly>[] = [];

  constructor(
    readonly params: Params,
    readonly device?: Device,
  ) {
    this.native = device?.native;
  }

  static open(params: Params, options?: DeviceOptions): Ring {
    return new Ring(params, openDevice(params, options));
  }

  close(): void {
    this.native?.close();
  }

  /** Frees what `body` allocates, and whatever of `consumed` the enclosing scope owns, unless `body` returns it. */
  scope<T>(body: () => T, consumed?: unknown): T {
    const parent = this.scopes.at(-1);
    const owned = new Set([...polysIn(consumed)].filter((poly) => parent?.delete(poly)));
    this.scopes.push(owned);
    try {
      const result = body();
      for (const poly of polysIn(result)) if (owned.delete(poly)) parent?.add(poly);
      return result;
    } finally {
      this.scopes.pop();
      this.free([...owned]);
    }
  }

  /** What `body` returns belongs to no scope, and lives until `free`. */
  lasting<T>(body: () => T): T {
    const outer = this.scopes;
    this.scopes = [];
    try {
      return this.scope(body);
    } finally {
      this.scopes = outer;
    }
  }

  free(value: unknown): void {
    for (const poly of polysIn(value)) {
      this.native?.free(poly.handle);
      this.work.allocate(-poly.bytes);
    }
  }

  allocate({ count = 1, polys = 1, limbs, special, words = this.params.degree }: Basis & Partial<Shape>): Poly {
    this.onOperation?.();
    const handle = this.native?.allocate(count, polys, limbs, special, words) ?? 0;
    const poly = new Poly(handle, { count, polys, limbs, special, words });
    this.scopes.at(-1)?.add(poly);
    this.work.allocate(poly.bytes);
    return poly;
  }

  /** One polynomial an item, from coefficients that are rounded to integers. */
  lift(shape: Basis & Partial<Shape>, coefficients: (item: number) => Float64Array, noise?: Int8Array): Poly {
    const out = this.allocate({ ...shape, polys: 1 });
    for (let item = 0; item < out.count; item++) this.native?.lift(out.handle, item, coefficients(item), noise);
    if (this.scopes.length > 0 && out.words === this.params.degree) this.work.ntts += out.count * out.limbs;
    return out;
  }

  sum({ limbs, special }: Basis, { products = [], terms = [], constant = 0n, collapse }: PolySum): Poly {
    const count = Math.max(...[...products.flat(), ...terms.map(([poly]) => poly)].map((poly) => poly.count));
    const polys = Math.max(...products.map(([a, b]) => a.polys + b.polys - 1), ...terms.map(([poly]) => poly.polys));
    const out = this.allocate({ count: collapse ? 1 : count, polys, limbs, special });
    this.native?.sumProducts(
      out.handle,
      products.flat().map((poly) => poly.handle),
      terms.map(([poly]) => poly.handle),
      this.residues(out, [...terms.map(([, scalar]) => scalar), constant]),
    );
    const sizes = [...products.map(([a, b]) => a.polys * b.polys), ...terms.map(([poly]) => poly.polys)];
    const width = limbs + special;
    this.work.multiply(count * width * sizes.reduce((a, b) => a + b), out.count * width * polys);
    return out;
  }

  /** The sum of the steps and the addend, modulo QP and P times too large. */
  switchKeys(input: Poly, basis: Basis, steps: readonly SwitchStep[], addend?: Poly): Poly {
    return this.switchInto(1, input, basis, steps, [], addend)[0];
  }

  /** One weighted sum of the steps for each row of weights, in the same form. */
  switchAndWeigh(input: Poly, basis: Basis, steps: readonly SwitchStep[], weights: (Poly | undefined)[][]): Poly[] {
    const limbs = input.count * 2 * (basis.limbs + basis.special);
    this.work.multiply(limbs * weights.flat().filter(Boolean).length, limbs * (steps.length + weights.length));
    return this.switchInto(weights.length, input, basis, steps, weights);
  }

  /** Divides by the special primes and by the primes from `kept` up to `limbs`, and rounds. */
  divide(input: Poly, limbs: number, kept: number): Poly {
    const out = this.allocate({ count: input.count, polys: input.polys, limbs: kept, special: 0 });
    this.native?.divide(out.handle, input.handle, limbs);
    this.work.divide(input.count * input.polys, limbs + input.special - kept, kept);
    return out;
  }

  raise(input: Poly, limbs: number): Poly {
    const out = this.allocate({ count: input.count, polys: input.polys, limbs, special: 0 });
    this.native?.raise(out.handle, input.handle);
    this.work.convert(input.count * input.polys, 1, limbs);
    return out;
  }

  private switchInto(
    results: number,
    input: Poly,
    { limbs, special }: Basis,
    steps: readonly SwitchStep[],
    weights: (Poly | undefined)[][],
    addend?: Poly,
  ): Poly[] {
    const outs = Array.from({ length: results }, () => this.allocate({ count: input.count, polys: 2, limbs, special }));
    this.native?.switchKeys(
      outs.map((out) => out.handle),
      input.handle,
      steps.map(({ galois, key }) => ({ galois, key: key?.handle })),
      weights.map((row) => row.map((weight) => weight?.handle)),
      addend?.handle,
    );
    if (input.special > 0) this.work.divide(input.count, special, limbs);
    this.work.switchKeys(input.count, { limbs, special }, steps.filter((step) => step.key).length);
    return outs;
  }

  private residues(basis: Basis, scalars: readonly Scalar[]): BigUint64Array {
    const indices = primeIndices(this.params, basis);
    const reduce = (scalar: Scalar, index: number): bigint => {
      const prime = this.params.primes[index];
      const residue = (typeof scalar === 'bigint' ? scalar : scalar(prime, index)) % prime;
      return residue < 0n ? residue + prime : residue;
    };
    return BigUint64Array.from(scalars.flatMap((scalar) => indices.map((index) => reduce(scalar, index))));
  }
}
