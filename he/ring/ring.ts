import type { Params } from '../params.js';
import { Scopes } from '../scopes.js';
import type { NativeDevice, Slots } from './addon.js';
import type { Device } from './device.js';
import { inverse } from './modular.js';
import { openDevice, type DeviceOptions } from './devices.js';
import { Poly, polysIn, primeIndices, type Basis, type PolyShape } from './poly.js';
import { Recording } from './recording.js';
import { Tables, type GatherRequest, type Plaintext } from './tables.js';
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

/** Of a card's memory. A model's raw weights take a fiftieth of its encoded ones. */
const TABLE_SHARE = 1 / 4;

/** The items and polynomials of a sum's result, and its products at each prime. */
function sizesOf({ products = [], terms = [], collapse }: PolySum): Record<'count' | 'polys' | 'products', number> {
  const count = Math.max(...[...products.flat(), ...terms.map(([poly]) => poly)].map((poly) => poly.count));
  const polys = Math.max(...products.map(([a, b]) => a.polys + b.polys - 1), ...terms.map(([poly]) => poly.polys));
  const sizes = [...products.map(([a, b]) => a.polys * b.polys), ...terms.map(([poly]) => poly.polys)];
  return { count: collapse ? 1 : count, polys, products: count * sizes.reduce((a, b) => a + b) };
}

/** The scalar that puts a polynomial over P, as ciphertexts with special primes are held. */
export function overSpecial({ primes }: Params, { special }: Basis): Scalar {
  const product = primes.slice(-special).reduce((a, b) => a * b);
  return (prime) => (product % prime === 0n ? 1n : inverse(product, prime));
}

/**
 * RNS polynomials on one device; he/native/backend.hpp defines the operations. The garbage collector cannot see their
 * size, so scopes free them. A ring without a device computes nothing and only tallies the work.
 */
export class Ring {
  readonly work = new Work();
  readonly native?: NativeDevice;
  /** Only on a card that encodes. */
  readonly tables?: Tables;
  /** Runs before each operation. It may throw to stop a long evaluation. */
  onOperation?: () => void;
  private readonly scopes: Scopes<Poly> = new Scopes(polysIn, (polys) => this.free(polys));
  private underWay?: Recording;

  constructor(
    readonly params: Params,
    readonly device?: Device,
  ) {
    this.native = device?.native;
    const { card } = device ?? {};
    if (card?.encodes) this.tables = new Tables(this, this.native!, TABLE_SHARE * card.budget, card.slabBytes);
  }

  /** The one that the next operation will be part of. */
  get recording(): Recording | undefined {
    return this.underWay?.paused ? undefined : this.underWay;
  }

  static open(params: Params, options?: DeviceOptions): Ring {
    return new Ring(params, openDevice(params, options));
  }

  close(): void {
    this.native?.close();
  }

  /** Frees what `body` allocates, and whatever of `consumed` the enclosing scope owns, unless `body` returns it. */
  scope<T>(body: () => T, consumed?: unknown): T {
    return this.scopes.run(body, consumed);
  }

  /** What `body` returns belongs to no scope, and lives until `free`. So no recording repeats it. */
  lasting<T>(body: () => T): T {
    return this.scopes.outside(() => (this.underWay ? this.underWay.aside(() => this.scope(body)) : this.scope(body)));
  }

  /**
   * On a card that encodes, which unless it `runs` the launches now only notes them. Whatever `body` allocates is freed,
   * so its results must lie in lasting buffers.
   */
  record<T>(arenaBytes: number, body: () => T, runs = true): { recording: Recording; result: T } {
    const recording = new Recording(this.native!, arenaBytes, runs);
    this.underWay = recording;
    let done: { result: T } | undefined;
    try {
      this.scope(() => void (done = { result: body() }));
      return { recording, result: done!.result };
    } finally {
      this.underWay = undefined;
      recording.end();
      if (!done) recording.free();
    }
  }

  free(value: unknown): void {
    for (const poly of polysIn(value)) {
      this.native?.free(poly.handle);
      this.work.allocate(-poly.bytes);
    }
  }

  allocate({ count = 1, polys = 1, limbs, special, words = this.params.degree }: Basis & Partial<PolyShape>): Poly {
    this.onOperation?.();
    const handle = this.native?.allocate(count, polys, limbs, special, words) ?? 0;
    return this.own(new Poly(handle, { count, polys, limbs, special, words }));
  }

  /** Hands a buffer of this device to the present scope. */
  own(poly: Poly): Poly {
    this.scopes.own(poly);
    this.work.allocate(poly.bytes);
    return poly;
  }

  /** One polynomial an item, from its coefficients or its slots. The coefficients are rounded to integers. */
  lift(shape: Basis & Partial<PolyShape>, contents: (item: number) => Float64Array | Slots, noise?: Int8Array): Poly {
    const out = this.allocate({ ...shape, polys: 1 });
    for (let item = 0; this.native && item < out.count; item++) {
      const given = contents(item);
      if (!('re' in given)) this.native.lift(out.handle, item, given, noise);
      // An upload cannot be replayed, so under a recording the slots stay on the card.
      else if (noise || !this.recording || !this.tables!.encodeSlots(out, item, given)) {
        this.native.encode(out.handle, item, given, noise);
      }
    }
    if (this.scopes.anyOpen && out.words === this.params.degree) this.work.ntts += out.count * out.limbs;
    return out;
  }

  /** Plaintexts that a card encodes, one for each pair of offsets. Undefined if the host must: see `Tables.encode`. */
  gather(
    shape: Basis & Partial<PolyShape>,
    request: GatherRequest,
    offsets: readonly Pick<Plaintext, 'real' | 'imaginary'>[],
  ): Poly[] | undefined {
    return this.scope(() => {
      const plaintexts = offsets.map(({ real, imaginary }) => ({
        out: this.allocate(shape),
        item: 0,
        real,
        imaginary,
      }));
      return this.tables!.encode(request, plaintexts) ? plaintexts.map(({ out }) => out) : undefined;
    });
  }

  /** The first limbs of a ciphertext, in a new buffer or in `out`. */
  copy(input: Poly, limbs: number, out?: Poly): Poly {
    const copy = out ?? this.allocate({ count: input.count, polys: input.polys, limbs, special: 0 });
    this.native?.sumProducts(copy.handle, ...this.operands(copy, { terms: [[input, 1n]] }));
    return copy;
  }

  sum(basis: Basis, sum: PolySum): Poly {
    const { count, polys, products } = sizesOf(sum);
    const out = this.allocate({ count, polys, limbs: basis.limbs, special: basis.special });
    this.native?.sumProducts(out.handle, ...this.operands(basis, sum));
    const width = basis.limbs + basis.special;
    this.work.multiply(width * products, width * count * polys);
    return out;
  }

  /** The sum modulo `limbs` primes, relinearized if it needs to be, and divided by the last of those primes. */
  rescale(limbs: number, sum: PolySum, squareKey: () => Poly): Poly {
    const { count, polys, products } = sizesOf(sum);
    const key = polys === 3 ? squareKey() : undefined;
    const out = this.allocate({ count, polys: 2, limbs: limbs - 1, special: 0 });
    this.native?.rescale(out.handle, ...this.operands({ limbs, special: 0 }, sum), key?.handle);
    this.work.multiply(limbs * products, 0);
    if (key) this.work.switchKeys(count, limbs, key, 1);
    this.work.divide(2 * count, 1 + (key?.special ?? 0), limbs - 1);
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
    const keys = steps.flatMap((step) => step.key ?? []);
    if (keys.length > 0) this.work.switchKeys(input.count, limbs, keys[0], keys.length);
    return outs;
  }

  private operands(
    basis: Basis,
    { products = [], terms = [], constant = 0n }: PolySum,
  ): [number[], number[], BigUint64Array] {
    return [
      products.flat().map((poly) => poly.handle),
      terms.map(([poly]) => poly.handle),
      this.residues(basis, [...terms.map(([, scalar]) => scalar), constant]),
    ];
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
