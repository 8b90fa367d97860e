// Every operation of a back end, in the shapes that take different paths through it. Each case gives its results.
import { createHash } from 'node:crypto';
import { primeIndices, type Poly, type PolyShape } from '../../he/ring/poly.js';
import { expandSeed } from '../../he/random.js';
import type { Ring } from '../../he/ring/ring.js';
import { uniform } from './kit.js';

type Make = (shape?: Partial<PolyShape>) => Poly;
type Case = (ring: Ring, make: Make) => Poly | Poly[] | Float64Array;

const Q = { limbs: 5, special: 0 };
// Three digits, of which the last is short.
const QP = { limbs: 5, special: 2 };
const KEY = { ...QP, count: 3 };
const integers = (count: number, item = 0) => uniform(count, item, -(2 ** 61), 2 ** 61);

function digestOf(ring: Ring, poly: Poly) {
  const hash = createHash('sha256');
  const bytes = new Uint8Array(8 * poly.words);
  for (let limb = 0; limb < poly.bytes / bytes.length; limb++) {
    ring.native!.read(poly.handle, limb, bytes);
    hash.update(bytes);
  }
  return hash.digest('hex');
}

export const CASES: Record<string, Case> = {
  'lifting a stack': (ring) => ring.lift({ ...QP, count: 2 }, (item) => integers(ring.params.degree, item)),
  'lifting short polynomials': (ring) =>
    [1, 2, 64, ring.params.degree / 8].map((words) =>
      ring.lift({ limbs: 2, special: 1, count: 2, words }, (item) => integers(words, item)),
    ),
  'lifting with noise': (ring) => {
    const noise = Int8Array.from(uniform(ring.params.degree, 1, -20, 20));
    return [16, ring.params.degree].map((words) =>
      ring.lift({ limbs: 2, special: 0, words }, () => integers(16), noise),
    );
  },
  'the inverse NTT': (ring, make) => ring.native!.coefficients(make({ polys: 1 }).handle),
  'a sum of mixed operands': (ring, make) => {
    const all = make({ polys: 1, limbs: ring.params.primes.length });
    const stack = make({ ...QP, count: 2 });
    return ring.sum(
      { limbs: 2, special: 1 },
      {
        products: [
          [stack, make(QP)],
          [make({ ...QP, polys: 3 }), make({ ...QP, polys: 1, count: 2, words: 8 })],
          [all, stack],
        ],
        terms: [
          [stack, -1n],
          [all, 3n ** 70n],
        ],
        constant: -5n,
      },
    );
  },
  'a sum over a stack': (ring, make) => {
    const [x, y] = [make({ count: 3, limbs: 2 }), make({ limbs: 3 })];
    return ring.sum(x, { products: [[x, x]], terms: [[y, 7n]], constant: 1n, collapse: true });
  },
  relinearization: (ring, make) =>
    ring.switchKeys(make({ polys: 3, count: 2 }), QP, [{ galois: 1, key: make(KEY) }], make(QP)),
  'a switch below the level of its key and its input': (ring, make) =>
    ring.switchKeys(make(), { limbs: 1, special: 2 }, [{ galois: 5, key: make(KEY) }]),
  'a sum of rotations modulo QP': (ring, make) => {
    const steps = [{ galois: 1 }, ...[3, 2 * ring.params.degree - 1].map((galois) => ({ galois, key: make(KEY) }))];
    return ring.switchKeys(make({ ...QP, count: 2 }), QP, steps, make({ ...QP, count: 2 }));
  },
  'more weighted sums than one launch takes': (ring, make) => {
    const basis = { limbs: 2, special: 1 };
    const weights = [ring.params.degree, 32, 1].map((words) => make({ ...QP, polys: 1, words }));
    const rows = Array.from({ length: 10 }, (_, row) => [weights[row % 4], weights[row % 3]]);
    const steps = [{ galois: 1 }, { galois: 77, key: make({ ...basis, count: 2 }) }];
    return ring.switchAndWeigh(make({ count: 2 }), basis, steps, rows);
  },
  rescaling: (ring, make) => ring.divide(make({ polys: 3 }), 4, 3),
  'ModDown with rescaling': (ring, make) => ring.divide(make({ ...QP, count: 2 }), 4, 2),
  'a product with its relinearization and rescaling': (ring, make) => {
    const [x, y] = [make({ count: 2 }), make({ limbs: 6 })];
    const sum = { products: [[x, y] as const, [y, y] as const], terms: [[x, -3n] as const], constant: 9n };
    // The digits of the second key are longer than its special primes.
    return [make(KEY), make({ ...KEY, count: 2 })].flatMap((key) =>
      [2, 5].map((limbs) => ring.rescale(limbs, { ...sum, collapse: limbs === 2 }, () => key)),
    );
  },
  'a linear sum with its rescaling': (ring, make) =>
    ring.rescale(4, { products: [[make(), make({ polys: 1, words: 64 })]], terms: [[make(), 1n]] }, () => make(KEY)),
  'rotations by keys of one digit': (ring, make) => {
    const basis = { limbs: 5, special: 1 };
    return ring.switchKeys(
      make(),
      basis,
      [1, 9].map((galois) => ({ galois, key: make(basis) })),
    );
  },
  'raising the modulus': (ring, make) => ring.raise(make({ limbs: 2 }), 7),
};

/** Runs a case on seeded residues, or with every residue at q − 1, which tries the bounds of lazy reduction. */
export function runCase(ring: Ring, run: Case, largest = false) {
  const { params } = ring;
  let stream = 0;
  const make: Make = (shape) => {
    const poly = ring.allocate({ ...Q, polys: 2, ...shape });
    const primes = primeIndices(params, poly).map((index) => params.primes[index]);
    for (let limb = 0; limb < poly.count * poly.polys * primes.length; limb++) {
      const q = primes[limb % primes.length];
      const seeded = expandSeed(new Uint8Array(32), stream++, 0, 8 * poly.words);
      const words = new BigUint64Array(poly.words).map((_, i) =>
        largest ? q - 1n : seeded.readBigUInt64LE(8 * i) % q,
      );
      if (!ring.native!.write(poly.handle, limb, new Uint8Array(words.buffer)))
        throw new Error('A word is not reduced.');
    }
    return poly;
  };
  return ring.scope(() => {
    const result = run(ring, make);
    return result instanceof Float64Array ? result : [result].flat().map((poly) => digestOf(ring, poly));
  });
}
