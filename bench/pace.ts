// How fast this machine is, from a moment's real work with a key that is thrown away.
import { KeyHolder } from '../he/keys/key-holder.js';
import { rotationTier } from '../he/keys/key-id.js';
import { SecretKey } from '../he/keys/secret-key.js';
import type { Params } from '../he/params.js';
import { timeDevice, timedWork } from '../he/ring/device-timing.js';
import type { DeviceOptions } from '../he/ring/devices.js';
import { Ring } from '../he/ring/ring.js';
import { millisecondsOf } from '../he/ring/work.js';
import { median } from './meter.js';

export interface Pace {
  /** Seconds here for each second of `millisecondsOf`. */
  readonly slowness: number;
  /** Of making keys, storing them and loading them into a worker. */
  readonly keyBytesPerSecond: number;
}

const SAMPLES = 5;
// Both are fitted to stories260K on one thread, and scripts/models/estimate-check.ts checks them.
/** The timed squaring finds its operands in the processor's caches, and a model does not. */
const MODEL_OVER_SQUARING = 1.25;
/** A key is also stored, checked, and expanded into memory that is new to the process. */
const KEY_OVER_MAKING = 3.2;
const KEY_LEVEL = 13;

export function measurePace(params: Params, { threads }: Pick<DeviceOptions, 'threads'>): Pace {
  const ring = Ring.open(params, { device: 'cpu', threads });
  try {
    const sample = (measure: () => number): number => median(Array.from({ length: SAMPLES }, measure));
    const squaringMs = sample(() => timeDevice(params, ring.device!));
    const holder = new KeyHolder(ring, new SecretKey(params));
    const bytesPerSecond = sample(() => {
      const start = performance.now();
      const { length } = holder.makeEvaluationKey({ ...rotationTier(params, KEY_LEVEL), kind: 'galois', galois: 5 });
      return (1000 * length) / (performance.now() - start);
    });
    return {
      slowness: (MODEL_OVER_SQUARING * squaringMs) / millisecondsOf(params, timedWork(params)),
      keyBytesPerSecond: bytesPerSecond / KEY_OVER_MAKING,
    };
  } finally {
    ring.close();
  }
}
