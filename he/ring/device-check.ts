// Runs every kernel of a device on fixed values, and compares each word with that of a reference.
import { createHash } from 'node:crypto';
import { CiphermaxError } from '../../support/errors.js';
import type { Params } from '../params.js';
import { expandSeed, SEED_BYTES } from '../random.js';
import type { Addon, NativeDevice } from './addon.js';
import type { Card, Device } from './device.js';
import { Poly, type PolyShape } from './poly.js';

const SEED = new Uint8Array(SEED_BYTES);
/** The least that the addon takes. A prime that serves a larger ring serves this one too. */
const SMALLEST_LOG_DEGREE = 10;

type RingSize = Pick<Params, 'degree' | 'primes'>;

/** Two complex diagonals of a small matrix with gains, as a card gathers them or else as the host lists them. */
function encodeMatrix({ degree }: RingSize, native: NativeDevice, out: number, gathers: boolean): void {
  const period = degree / 4;
  const scale = 2 ** 58 / 3;
  const values = Float32Array.from({ length: 35 }, (_, i) => Math.sin(i));
  const gains = Float64Array.from({ length: 7 }, (_, i) => Math.cos(i));
  const inputs = Int32Array.from({ length: 8 }, (_, i) => i - 1);
  const outputs = Int32Array.from({ length: period }, (_, i) => (i % 6) - 1);
  if (gathers) {
    const tables = [values, gains, inputs, outputs].map((numbers) => native.addTable(numbers));
    const from = { values: tables[0], gains: tables[1], inputs: tables[2], outputs: tables[3] };
    const plaintexts = Float64Array.of(out, 0, 0, 1, out, 1, 1, 2);
    native.gather({ ...from, width: 7, rowBits: 0, period, rotation: -3, scale }, plaintexts);
    for (const table of tables) native.freeTable(table);
    return;
  }
  const diagonal = (offset: number): Float64Array =>
    Float64Array.from(outputs, (output, slot) => {
      const input = inputs[(slot + offset) % inputs.length];
      return input < 0 || output < 0 ? 0 : values[7 * output + input] * gains[input];
    });
  for (const item of [0, 1])
    native.encode(out, item, { re: diagonal(item), im: diagonal(item + 1), scale, rotation: -3 });
}

/** A digest of each operation's results, in the order in which they depend on each other. */
function runOperations(
  { degree, primes }: RingSize,
  native: NativeDevice,
  card?: Card,
  isCard = false,
): Map<string, string> {
  const made: Poly[] = [];
  const allocate = (given: Partial<PolyShape>): number => {
    const shape = { count: 1, polys: 2, limbs: 3, special: 0, words: degree, ...given };
    made.push(new Poly(native.allocate(shape.count, shape.polys, shape.limbs, shape.special, shape.words), shape));
    return made.at(-1)!.handle;
  };
  const limbsOf = (handle: number): number[] => {
    const { count, polys, limbs, special } = made.find((poly) => poly.handle === handle)!;
    return [...Array(count * polys * (limbs + special)).keys()];
  };
  const random = (shape: Partial<PolyShape>): number => {
    const handle = allocate(shape);
    // At least half of the words are below any prime, so these do not run out.
    for (const limb of limbsOf(handle))
      native.writeUniform(handle, limb, expandSeed(SEED, made.length, limb, 24 * degree));
    return handle;
  };

  const digests = new Map<string, string>();
  const run = (name: string, shape: Partial<PolyShape>, operation: (out: number) => void): number => {
    const out = allocate(shape);
    operation(out);
    const hash = createHash('sha256');
    const bytes = new Uint8Array(8 * (shape.words ?? degree));
    for (const limb of limbsOf(out)) {
      native.read(out, limb, bytes);
      hash.update(bytes);
    }
    digests.set(name, hash.digest('hex'));
    return out;
  };
  const lift = (count: number) => (out: number) =>
    native.lift(
      out,
      0,
      Float64Array.from({ length: count }, (_, i) => (-1) ** i * (i + 1) ** 3 * 4099),
    );

  // Two ciphertexts, and a key of two digits, of which the second is short.
  const stack = { count: 2 };
  const raised = { ...stack, special: 2 };
  const key = random(raised);
  const steps = [{ galois: 1 }, { galois: 2 * degree - 3, key }];
  const x = random(stack);
  run('the NTT', { polys: 1, limbs: primes.length }, lift(degree));
  run('a shortened NTT', { polys: 1, words: degree / 8 }, lift(degree / 8));
  const weight = run('a short polynomial', { special: 2, polys: 1, words: 16 }, lift(16));
  const scalars = BigUint64Array.from({ length: 6 }, (_, i) => primes[i % 3] - BigInt(i + 1));
  const square = run('a sum of products', { ...stack, polys: 3 }, (out) =>
    native.sumProducts(out, [x, x], [x], scalars),
  );
  run('a modulus raising', { ...stack, limbs: 2 }, (out) => native.raise(out, x));
  const switched = run('a key switch', raised, (out) => native.switchKeys([out], square, [{ galois: 1, key }], []));
  run('a division', { ...stack, limbs: 2 }, (out) => native.divide(out, switched, 3));
  run('a rescaled product', { ...stack, limbs: 2 }, (out) => native.rescale(out, [x, x], [x], scalars, key));
  run('a rescaled sum', { ...stack, limbs: 2 }, (out) => native.rescale(out, [], [x], scalars));
  run('a linear transform', raised, (out) => native.switchKeys([out], switched, steps, [[weight, weight]]));
  if (card?.encodes)
    run('an encoding', { ...stack, polys: 1 }, (out) => encodeMatrix({ degree, primes }, native, out, isCard));
  if (card) {
    run("a seed's expansion", { polys: 1 }, (out) => {
      const seed = expandSeed(SEED, 0, 0, SEED_BYTES);
      if (isCard) native.expand(out, seed, 5, 0, 0);
      else for (const limb of limbsOf(out)) native.writeUniform(out, limb, expandSeed(seed, 5, limb, 24 * degree));
    });
  }
  for (const { handle } of made) native.free(handle);
  return digests;
}

/** The first operation whose results differ. */
function firstDifference(
  ring: RingSize,
  tested: NativeDevice,
  reference: NativeDevice,
  card?: Card,
): string | undefined {
  const expected = runOperations(ring, reference, card);
  return [...runOperations(ring, tested, card, true)].find(
    ([operation, digest]) => digest !== expected.get(operation),
  )?.[0];
}

/** Throws DEVICE_FAILED unless a GPU gives the results of the CPU back end. */
export function checkDevice(
  params: Params,
  device: Pick<Device, 'native' | 'description' | 'card'>,
  cpu: NativeDevice,
): void {
  const operation = firstDifference(params, device.native, cpu, device.card);
  if (!operation) return;
  throw new CiphermaxError(
    'DEVICE_FAILED',
    `The device ${device.description} gives another result than the CPU for ${operation}. ` +
      'Update its driver, or use --device cpu.',
  );
}

const passed = new Set<string>();

/**
 * Throws DEVICE_FAILED unless a set of vector kernels gives the results of the portable ones. Every start pays for this,
 * so it runs once, on the smallest ring, with the five primes that the operations use: three first and two last.
 */
export function checkKernels({ Device }: Addon, params: Params, kernels: string): void {
  const primes = [...params.primes.slice(0, 3), ...params.primes.slice(-2)];
  const subject = [kernels, ...primes].join();
  if (kernels === 'portable' || passed.has(subject)) return;
  const [tested, portable] = [kernels, 'portable'].map(
    (path) => new Device(SMALLEST_LOG_DEGREE, BigUint64Array.from(primes), { kernels: path, threads: 1 }),
  );
  try {
    const operation = firstDifference({ degree: 2 ** SMALLEST_LOG_DEGREE, primes }, tested, portable);
    if (!operation) return void passed.add(subject);
    throw new CiphermaxError(
      'DEVICE_FAILED',
      `The ${kernels} kernels give another result than the portable ones for ${operation}, so the compiler or the ` +
        'processor is at fault. Build the addon with another compiler (CXX), or set CIPHERMAX_KERNELS=portable.',
    );
  } finally {
    for (const native of [tested, portable]) native.close();
  }
}
