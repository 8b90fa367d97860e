// The time of each kind of launch, alone and in a stack. Opening the device has compared every kernel with the CPU.
import { paramsNamed } from '../../he/params.js';
import { SEED_BYTES } from '../../he/random.js';
import { isIdle } from '../../he/ring/device-names.js';
import { writeUniform } from '../../he/ring/limbs.js';
import { Ring } from '../../he/ring/ring.js';
import { tableSourceOf } from '../../he/ring/tables.js';
import { formatBytes } from '../../support/memory.js';
import { time } from '../describe.js';
import { KEY_SWITCH_LEVEL } from '../kernels.js';
import type { ReportFinding, StepOrder } from './steps.js';

interface OperationTiming {
  readonly seconds: number;
  readonly launches: number;
  readonly bytesPerSecond: number;
  readonly replayed: boolean;
}

const BASIS = { limbs: KEY_SWITCH_LEVEL + 1, special: 4 };
const DIGITS = 3;
const LARGE_STACK = 16;
const WEIGHTS_WIDTH = 512;
/** Long enough that the wait at its end does not count. */
const SECONDS_A_TIMING = 0.03;
/** What circuits spend most of their time on. */
const TYPICAL = 'a product with its rescaling';

/** Complex diagonals of a matrix of weights, as a card with no room to keep them makes them at each use. */
function encodingOn(ring: Ring, count: number): () => unknown {
  const { slots: period, scale } = ring.params;
  const indices = tableSourceOf(Int32Array.from({ length: period }, (_, slot) => slot % WEIGHTS_WIDTH));
  const values = tableSourceOf(new Float32Array(WEIGHTS_WIDTH ** 2));
  const request = {
    values,
    inputs: indices,
    outputs: indices,
    width: WEIGHTS_WIDTH,
    rowBits: 0,
    rotation: 0,
    period,
    scale,
  };
  const offsets = Array.from({ length: count }, (_, i) => ({ real: i, imaginary: count + i }));
  return () => ring.gather({ limbs: BASIS.limbs, special: 0 }, request, offsets);
}

/** The kernels take the same time on any values, so the operands are never written. */
function operationsOn(ring: Ring, count: number): Record<string, () => unknown> {
  const plain = { limbs: BASIS.limbs, special: 0 };
  const x = ring.allocate({ ...plain, count, polys: 2 });
  const weight = ring.allocate({ ...BASIS, polys: 1 });
  const steps = [5, 25, 125, 625].map((galois) => ({
    galois,
    key: ring.allocate({ ...BASIS, count: DIGITS, polys: 2 }),
  }));
  const weights = steps.map(() => steps.map(() => weight));
  return {
    'the inverse NTT': () => ring.native!.inverseNtt(ring.allocate(x).handle, x.handle),
    'raising the modulus': () => ring.raise(x, BASIS.limbs),
    'a sum of products': () => ring.sum(plain, { products: [[x, x]] }),
    'a rotation': () => ring.switchKeys(x, BASIS, steps.slice(0, 1)),
    'four weighted sums of four rotations': () => ring.switchAndWeigh(x, BASIS, steps, weights),
    'a rescaling without a key': () => ring.rescale(BASIS.limbs, { terms: [[x, 1n]] }, () => steps[0].key),
    ...(ring.tables && { 'encoding weights': encodingOn(ring, count) }),
    'expanding a seed': () => {
      const uniform = ring.allocate({ ...BASIS, count });
      for (let item = 0; item < count; item++)
        writeUniform(ring, uniform, new Uint8Array(SEED_BYTES), item, { item, poly: 0 });
    },
    [TYPICAL]: () => ring.rescale(BASIS.limbs, { products: [[x, x]] }, () => steps[0].key),
  };
}

/** `work` does the operation `times` times. */
function measure(ring: Ring, times: number, work: () => void): OperationTiming {
  const before = ring.native!.finish();
  const start = performance.now();
  work();
  const after = ring.native!.finish();
  const seconds = (performance.now() - start) / 1000;
  return {
    seconds: seconds / times,
    launches: (after.launches - before.launches) / times,
    bytesPerSecond: (after.deviceBytesMoved - before.deviceBytesMoved) / seconds,
    replayed: after.replayedLaunches > before.replayedLaunches,
  };
}

/** The host takes longer to describe a small operation than a fast card to run it, so a recording is timed. */
function timeOperation(ring: Ring, operation: () => unknown): OperationTiming {
  const repeat = (times: number): void => {
    for (let i = 0; i < times; i++) ring.scope(() => void operation());
  };
  // The first run also pays for memory and constants.
  measure(ring, 1, () => repeat(1));
  const once = measure(ring, 1, () => repeat(1));
  if (once.seconds > SECONDS_A_TIMING) return once;
  const times = Math.ceil(SECONDS_A_TIMING / once.seconds);
  const { recording } = ring.record(ring.device!.card!.slabBytes / 2, () => repeat(times));
  const replay = (): void => void (recording.replay(() => undefined) || repeat(times));
  // And the first replay for the driver's graph.
  measure(ring, times, replay);
  const timing = measure(ring, times, replay);
  recording.free();
  return timing;
}

export function timeOperations({ params, device, threads }: StepOrder, report: ReportFinding): void {
  const ring = Ring.open(paramsNamed(params), { device, threads });
  try {
    if (!isIdle(device)) report({ text: 'every kernel equals the CPU bit for bit' });
    const typical: number[] = [];
    for (const stack of [1, Math.min(LARGE_STACK, ring.device!.stackSize)]) {
      ring.scope(() => {
        for (const [name, operation] of Object.entries(operationsOn(ring, stack))) {
          const timing = timeOperation(ring, operation);
          const speed = `${time(timing.seconds)}, ${formatBytes(timing.bytesPerSecond)}/s`;
          report({ text: `${name}, stack of ${stack}: ${speed}`, figures: { name, stack, ...BASIS, ...timing } });
          if (name === TYPICAL) typical.push(timing.seconds / stack);
        }
      });
    }
    const cost = Math.sqrt(typical[0] * typical[1]);
    report({ text: `a product takes ${time(cost)}, as the geometric mean of both stacks`, cost });
  } finally {
    ring.close();
  }
}
