// How fast this machine is, from a moment's real work with keys that are thrown away.
import { SMALL_BOOTSTRAP } from '../he/bootstrap/shared-keys.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import type { KeyLookup } from '../he/key-switcher.js';
import { KeyHolder } from '../he/keys/key-holder.js';
import { evaluationKeyLayout, loadKey } from '../he/keys/public-keys.js';
import { SecretKey } from '../he/keys/secret-key.js';
import { MatrixCache } from '../he/linear/matrix-cache.js';
import type { Params } from '../he/params.js';
import { timeDevice, timedWork } from '../he/ring/device-timing.js';
import type { DeviceOptions } from '../he/ring/devices.js';
import type { Poly } from '../he/ring/poly.js';
import { Ring } from '../he/ring/ring.js';
import { millisecondsOf } from '../he/ring/work.js';
import { median } from './meter.js';

export interface Pace {
  /** Seconds here for each second of `millisecondsOf`. */
  readonly slowness: number;
  /** Of making keys and loading them into a worker. */
  readonly keyBytesPerSecond: number;
  /** Of memory that a process uses for the first time, which a virtual machine can make dear. */
  readonly freshBytesPerSecond: number;
}

const SAMPLES = 3;
const BOOTSTRAP = { slots: SMALL_BOOTSTRAP, level: 10, amplitude: 64, sharesKeys: true };
const FRESH_BYTES = 2 ** 26;
// scripts/models/estimate-check.ts checks these two.
/** The timed bootstrap finds its few keys in the processor's caches, and a model does not. */
const MODEL_OVER_BOOTSTRAP = 1.1;
/** What no further thread helps with, such as hashing and the steps between the kernels, as a share of one's work. */
const SERIAL_SHARE = 0.08;

function secondsFor(body: () => unknown): number {
  const start = performance.now();
  body();
  return (performance.now() - start) / 1000;
}

const typical = (measure: () => number): number => median(Array.from({ length: SAMPLES }, measure));

function onRing<T>(params: Params, threads: DeviceOptions['threads'], body: (ring: Ring) => T): T {
  const ring = Ring.open(params, { device: 'cpu', threads });
  try {
    return body(ring);
  } finally {
    ring.close();
  }
}

/** The kernels take the same time on any values, so one key serves for all of its size. */
function timeBootstrap(ring: Ring): Pick<Pace, 'slowness' | 'keyBytesPerSecond'> {
  const { params, work } = ring;
  const holder = new KeyHolder(ring, new SecretKey(params));
  const keys = new Map<string, Poly>();
  const keyRates: number[] = [];
  const lookUp: KeyLookup = (id) => {
    const size = [id.limbs, id.special, id.digits].join();
    if (keys.has(size)) return keys.get(size)!;
    const start = performance.now();
    const bytes = holder.makeEvaluationKey(id);
    keys.set(size, loadKey(ring, holder.secret, evaluationKeyLayout(id), bytes));
    keyRates.push((1000 * bytes.length) / (performance.now() - start));
    return keys.get(size)!;
  };
  const ev = new CkksEvaluator(ring, lookUp, new MatrixCache(ring));
  const { scale } = params;
  const zero = { level: 1, scale, count: 1, poly: ring.allocate({ count: 1, polys: 2, limbs: 2, special: 0 }) };
  const bootstrap = (): void => ev.scope(() => void ev.rescale(ev.bootstrap(zero, { ...BOOTSTRAP, scale })));
  // The first makes the keys and encodes the matrices.
  bootstrap();
  const slowness = typical(() => {
    const before = { ...work };
    const seconds = secondsFor(bootstrap);
    return (1000 * seconds) / millisecondsOf(params, work.since(before));
  });
  return { slowness, keyBytesPerSecond: median(keyRates) };
}

export function measurePace(params: Params, { threads }: Pick<DeviceOptions, 'threads'>): Pace {
  const { slowness, keyBytesPerSecond } = onRing(params, threads, timeBootstrap);
  const squaringMs = onRing(params, 1, (ring) => timeDevice(params, ring.device!));
  const alone = squaringMs / millisecondsOf(params, timedWork(params));
  const fresh = Array.from({ length: SAMPLES }, () => Buffer.allocUnsafeSlow(FRESH_BYTES));
  return {
    slowness: MODEL_OVER_BOOTSTRAP * slowness + SERIAL_SHARE * alone,
    keyBytesPerSecond,
    freshBytesPerSecond: FRESH_BYTES / median(fresh.map((bytes) => secondsFor(() => bytes.fill(1)))),
  };
}
