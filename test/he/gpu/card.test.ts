// What a card does in the host's place, operation by operation.
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { complexMatrix } from '../../../he/linear/complex.js';
import { diagonalBytes, encodeRow } from '../../../he/linear/encode.js';
import { scheduleOf, type RealMatrix, type SlotMatrix } from '../../../he/linear/matrix.js';
import { MatrixCache } from '../../../he/linear/matrix-cache.js';
import { paramsNamed } from '../../../he/params.js';
import { expandSeed } from '../../../he/random.js';
import { idleDevice } from '../../../he/ring/device-names.js';
import { packedSize, readPacked, writeUniform } from '../../../he/ring/limbs.js';
import type { Poly } from '../../../he/ring/poly.js';
import { Ring } from '../../../he/ring/ring.js';
import { UNOBSERVED } from '../../../jobs/program.js';
import { Replayer } from '../../../jobs/replayer.js';
import { HAS_CUDA_TOOLS } from '../../../scripts/cuda-tools.js';
import { standInDriver } from '../cuda/support.js';
import { TOY, uniform } from '../kit.js';
import { MIB } from '../opencl/support.js';

if (HAS_CUDA_TOOLS) Object.assign(process.env, await standInDriver());
const params = paramsNamed(TOY);
const cpu = Ring.open(params, { device: 'cpu', threads: 1 });
const BASIS = { limbs: 2, special: 0 };
const SEED = new Uint8Array(32).fill(7);

function bytesOf(ring: Ring, poly: Poly) {
  const bytes = Buffer.alloc(8 * poly.words * (poly.limbs + poly.special));
  for (let limb = 0; limb < poly.limbs + poly.special; limb++) {
    ring.native!.read(poly.handle, limb, bytes.subarray(8 * poly.words * limb, 8 * poly.words * (limb + 1)));
  }
  return bytes.toString('base64');
}

function weights(period: number, offsets: number[], rowBits = 0): RealMatrix {
  const indices = (seed: number, size: number) => Int32Array.from(uniform(period, seed, -1, size), Math.floor);
  const of = { rule: 'given', values: Float32Array.from(uniform(5 * 7, 1, -1, 1)) } as const;
  const tensor = { rule: 'gained', of, gains: { rule: 'given', values: uniform(7, 2, -1, 1) } } as const;
  const entries = {
    rule: 'weights',
    tensor,
    width: 7,
    inputs: indices(3, 7),
    outputs: indices(4, 5),
    rowBits,
  } as const;
  return { period, offsets, complex: true, entries };
}

function encoded(ring: Ring, matrix: SlotMatrix, scale = 2 ** 55 / 3) {
  const schedule = scheduleOf(matrix);
  const row = (i: number) => encodeRow(ring, { matrix, basis: { limbs: 1, special: 1 }, scale }, schedule, i);
  return ring.scope(() => [...schedule.rows.keys()].flatMap(row).map((poly) => poly && bytesOf(ring, poly)));
}

describe.for(['opencl:0', 'cuda:0'])('on %s', (device) => {
  if (device === 'cuda:0' && !HAS_CUDA_TOOLS) return void test.skip('the CUDA tools are missing');
  const ring = Ring.open(params, { device, memory: 32 * MIB });
  afterAll(() => ring.close());
  const uploaded = () => ring.native!.finish().bytesToDevice;
  const seeded = (on: Ring, stream: number, out = on.lasting(() => on.allocate(BASIS))) => {
    writeUniform(on, out, SEED, stream);
    return out;
  };

  test.for([1, 2, 8, 16, 256, 512, params.slots])("weights of period %i are encoded to the host's bits", (period) => {
    const matrix = weights(period, [-5, -1, 0, 2, 3], period > 8 ? ~7 : 0);
    expect(encoded(ring, matrix)).toEqual(encoded(cpu, matrix));
  });

  test('paired diagonals are too, and their weights go to the card once', () => {
    const matrix = complexMatrix(weights(params.slots, [...Array(39).keys()]), 1);
    expect(encoded(ring, matrix)).toEqual(encoded(cpu, matrix));
    const before = uploaded();
    encoded(ring, matrix, 2 ** 40);
    expect(uploaded()).toBe(before);
  });

  test('weights that are too many for the card are encoded on the host', () => {
    const small = weights(16, [0, 1]);
    const tensor = { rule: 'given', values: new Float64Array(5 * MIB).fill(0.5) } as const;
    const matrix = { ...small, entries: { ...small.entries, tensor } };
    expect(encoded(ring, matrix)).toEqual(encoded(cpu, matrix));
  });

  test('weights that overflow a coefficient are refused', () => {
    expect(() => encoded(ring, weights(16, [0]), 2 ** 70)).toThrow(/too large/);
  });

  test("a seed expands to the host's limbs, also where a word is rejected", () => {
    const basis = { limbs: params.primes.length, special: 0 };
    const rejects = (stream: number) =>
      params.primes.some((q, prime) => {
        const { buffer, byteOffset } = expandSeed(SEED, stream, prime, 8 * params.degree);
        const words = new BigUint64Array(buffer, byteOffset, params.degree);
        const bits = q.toString(2).length;
        return words.some((word) => BigInt.asUintN(bits, word) >= q);
      });
    const stream = 796;
    expect(rejects(stream)).toBe(true);
    const before = uploaded();
    const [actual, expected] = [ring, cpu].map((on) =>
      on.scope(() => {
        const bytes = Buffer.alloc(packedSize(params, basis));
        readPacked(on, seeded(on, stream, on.allocate(basis)), bytes);
        return bytes;
      }),
    );
    expect(actual.equals(expected)).toBe(true);
    expect(uploaded()).toBe(before);
  });

  describe('a recording', () => {
    const cubed = (on: Ring, x: Poly) => on.sum(BASIS, { products: [[on.sum(BASIS, { products: [[x, x]] }), x]] });
    function record(more: () => unknown = () => undefined, runs = true) {
      const [x, out] = [1, 2].map((stream) => seeded(ring, stream));
      const { recording } = ring.record(
        2 * MIB,
        () => {
          more();
          ring.copy(cubed(ring, x), 2, out);
        },
        runs,
      );
      return { x, out, replay: (beforePiece = () => undefined) => recording.replay(beforePiece) };
    }
    const expectCubeOf = (stream: number, out: Poly) =>
      expect(bytesOf(ring, out)).toBe(bytesOf(cpu, cubed(cpu, seeded(cpu, stream))));

    test('repeats its work on what its buffers hold now, and can be stopped', () => {
      const { x, out, replay } = record();
      seeded(ring, 3, x);
      expect(() => replay(() => AbortSignal.abort(new Error('Enough.')).throwIfAborted())).toThrow('Enough.');
      expectCubeOf(1, out);
      expect(replay()).toBe(true);
      expectCubeOf(3, out);
    });

    test('that does not run leaves its buffers as they are, until it is replayed', () => {
      const { out, replay } = record(undefined, false);
      expect(bytesOf(ring, out)).toBe(bytesOf(cpu, seeded(cpu, 2)));
      expect(replay()).toBe(true);
      expectCubeOf(1, out);
    });

    test('notices a buffer that was freed', () => {
      const { x, replay } = record();
      ring.free(x);
      seeded(ring, 3);
      expect(replay()).toBe(false);
    });

    test('notices a buffer that was evicted', () => {
      const { out, replay } = record();
      ring.scope(() => Array.from({ length: 80 }, (_, i) => seeded(ring, i, ring.allocate({ limbs: 16, special: 0 }))));
      expect(replay()).toBe(false);
      expectCubeOf(1, out);
    });

    test.for([
      ['overflows its arena', () => seeded(ring, 1, ring.allocate({ count: 4, limbs: 20, special: 0 }))],
      ['uploads something', () => ring.lift(BASIS, () => Float64Array.of(1))],
    ] as const)('that %s is right, and is not replayed', ([, more]) => {
      const { out, replay } = record(more);
      expectCubeOf(1, out);
      expect(replay()).toBe(false);
    });
  });
});

test('a recording serves no job with other keys, even under the same fingerprint', () => {
  const ring = Ring.open(params, { device: idleDevice() });
  onTestFinished(() => ring.close());
  const replayer = new Replayer(ring, 8 * MIB);
  const [own, other] = [0, 1].map(() => ring.allocate({ ...BASIS, polys: 2 }));
  const part = {};
  const runsAgain = (key: Poly) => {
    let ran = false;
    const { keys, repeat } = replayer.start(() => key, 'one fingerprint', UNOBSERVED);
    repeat(part, [], () => {
      ran = true;
      return [{ level: 1, scale: 1, count: 1, poly: keys({ ...BASIS, kind: 'square', galois: 1, digits: 1 }) }];
    });
    return ran;
  };
  expect([own, own, other, other].map(runsAgain)).toEqual([true, false, true, false]);
});

test("a recording's matrices take the place of an earlier prompt's, but not of its own job's or another recording's", () => {
  const ring = Ring.open(params, { device: idleDevice() });
  onTestFinished(() => ring.close());
  const [prompt, needed, first, second] = [1, 2, 3, 4].map((scale) => {
    return { matrix: { ...weights(16, [0]), name: scale < 3 ? 'named' : undefined }, basis: BASIS, scale };
  });
  const cache = new MatrixCache(ring, 2 * diagonalBytes(ring, prompt));
  for (const encoding of [needed, prompt]) cache.get(encoding);
  for (const encoding of [first, second]) {
    cache.startJob([needed]);
    ring.record(MIB, () => cache.get(encoding));
    expect(cache.held.map(({ scale }) => scale).sort()).toEqual([needed.scale, first.scale]);
  }
});

test("a recording's weights leave room for named matrices, and those of a form that is over give way", () => {
  const ring = Ring.open(params, { device: idleDevice() });
  onTestFinished(() => ring.close());
  const encodingOf = (scale: number, name?: string) => ({ matrix: { ...weights(16, [0]), name }, basis: BASIS, scale });
  const bytes = diagonalBytes(ring, encodingOf(1));
  const cache = new MatrixCache(ring);
  cache.resize(2 * bytes, bytes);
  const isKept = (scale: number, name?: string) => {
    cache.startJob([]);
    return ring.record(MIB, () => cache.get(encodingOf(scale, name)) !== undefined).result;
  };
  expect([isKept(1), isKept(2), isKept(3, 'named'), isKept(4, 'named')]).toEqual([true, false, true, false]);
  for (let job = 0; job < 64; job++) cache.startJob([]);
  expect(isKept(5, 'named')).toBe(true);
});
