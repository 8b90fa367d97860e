// The NTT, a key switch and a bootstrap on each back end, against a floor: their NTTs at the measured time of one, plus
// their key bytes at the measured speed of memory.
import { setImmediate as breathe } from 'node:timers/promises';
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { MatrixCache } from '../he/linear/matrix-cache.js';
import { bootstrapInputLevel } from '../he/bootstrap/layout.js';
import { refresh } from '../he/bootstrap/refresh.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import { download, upload } from '../he/formats/ciphertexts.js';
import { KeyHolder } from '../he/keys/key-holder.js';
import { SecretKey } from '../he/keys/secret-key.js';
import { multiply } from '../he/operations.js';
import { paramsNamed, type Params } from '../he/params.js';
import { loadAddon } from '../he/ring/addon.js';
import { isIdle, namesGpu } from '../he/ring/device-names.js';
import type { DeviceOptions } from '../he/ring/devices.js';
import type { Poly } from '../he/ring/poly.js';
import { Ring } from '../he/ring/ring.js';
import { seededUniform } from './score-samples.js';
import { interruptible } from './interruptible.js';
import { keysInMemory } from './keys-in-memory.js';
import { hardware, type Hardware } from './meter.js';
import { buildPeer, PEER_BOOTSTRAP, runPeerBootstrap, type BootstrapPeer, type PeerBootstrap } from './peers.js';

export interface Timing {
  readonly seconds: number;
  readonly floorSeconds: number;
  readonly ntts: number;
  readonly keyBytes: number;
  /** Absent on the idle device. */
  readonly worstBits?: number;
}

export interface BackEndReport {
  readonly device: string;
  readonly nttSeconds: number;
  readonly bytesPerSecond: number;
  /** A product with its relinearization and rescaling, from KEY_SWITCH_LEVEL. */
  readonly keySwitch: Timing;
  /** As the softmax uses it: x comes back as 16·sin(x / 16), and the next polynomial takes the sine into account. */
  readonly bootstrap: Timing;
  /** With the sine straightened, so that x comes back as x, at the same level. */
  readonly refresh: Timing;
}

export interface KernelsReport {
  readonly benchmark: 'kernels';
  readonly params: string;
  readonly hardware: Hardware;
  readonly slots: number;
  readonly levelsLeft: number;
  readonly backEnds: BackEndReport[];
  readonly peers: { [name in BootstrapPeer]?: PeerBootstrap };
}

export interface KernelsOptions extends DeviceOptions {
  readonly params?: string;
  readonly peers?: readonly BootstrapPeer[];
  readonly signal?: AbortSignal;
  readonly onStep?: (what: string) => void;
}

export const KEY_SWITCH_LEVEL = 11;
const SINE_AMPLITUDE = 16;
/** At a degree of 2^16. A smaller ring gets as many runs in less. */
const SECONDS_A_TIMING = 1.5;

/** The best of at least three runs, as for the peers, after one that makes the keys and matrices. */
function time(ring: Ring, body: () => unknown): number {
  const once = (): number => {
    const start = performance.now();
    ring.scope(() => void body());
    ring.native!.finish();
    return (performance.now() - start) / 1000;
  };
  once();
  const runs = [once(), once(), once()];
  const seconds = (SECONDS_A_TIMING * ring.params.degree) / 2 ** 16;
  while (runs.length * runs[0] < seconds) runs.push(once());
  return Math.min(...runs);
}

function timeMachine(ring: Ring): Pick<BackEndReport, 'nttSeconds' | 'bytesPerSecond'> {
  const ones = (count: number, limbs: number): Poly =>
    ring.lift({ count, limbs, special: 0 }, () => Float64Array.of(1));
  // On a CPU these stay in the cache. Seven of eight have the width of the chain's usual primes.
  const [small, large] = [ones(ring.device!.stackSize, 8), ones(32, 32)];
  const ntts = time(ring, () => ring.native!.inverseNtt(ring.allocate(small).handle, small.handle));
  const reading = time(ring, () => ring.sum(large, { terms: [[large, 1n]], collapse: true }));
  ring.free([small, large]);
  return { nttSeconds: ntts / small.count / small.limbs, bytesPerSecond: large.bytes / reading };
}

function benchBackEnd(ring: Ring, holder: KeyHolder, slots: number, checked: boolean): BackEndReport {
  const { scale, degree } = ring.params;
  const machine = timeMachine(ring);
  const ev = new CkksEvaluator(ring, keysInMemory(ring, holder), new MatrixCache(ring));
  const random = seededUniform(1);
  const values = Float64Array.from({ length: slots }, () => 2 * random() - 1);
  const timing = (
    level: number,
    operation: (c: CkksCiphertext) => CkksCiphertext,
    f: (x: number) => number,
  ): Timing => {
    const input = upload(ring, [holder.encrypt(values, { level, scale })]);
    const seconds = time(ring, () => operation(input));
    const before = { ...ring.work };
    const result = holder.decrypt(ring.scope(() => download(ring, operation(input)))[0]);
    const ntts = ring.work.ntts - before.ntts;
    const keyBytes = 8 * degree * (ring.work.keyLimbs - before.keyLimbs);
    const worst = result.reduce((most, value, i) => Math.max(most, Math.abs(value - f(values[i % slots]))), 0);
    const floorSeconds = ntts * machine.nttSeconds + keyBytes / machine.bytesPerSecond;
    return { seconds, floorSeconds, ntts, keyBytes, worstBits: checked ? -Math.log2(worst) : undefined };
  };
  const low = bootstrapInputLevel(slots);
  const request = { slots, level: low + PEER_BOOTSTRAP.levelsLeft, scale, amplitude: SINE_AMPLITUDE };
  const sine = (x: number): number => SINE_AMPLITUDE * Math.sin(x / SINE_AMPLITUDE);
  return {
    device: ring.device!.description,
    ...machine,
    keySwitch: timing(
      KEY_SWITCH_LEVEL,
      (c) => multiply(ev, c, c),
      (x) => x * x,
    ),
    bootstrap: timing(low, (c) => ev.rescale(ev.bootstrap(c, request)), sine),
    refresh: timing(
      low,
      (c) => refresh(ev, [c], { ...request, range: [-1, 1] })[0],
      (x) => x,
    ),
  };
}

function backEndsOf({ device, threads = 1 }: DeviceOptions): DeviceOptions[] {
  const forced = process.env.CIPHERMAX_KERNELS;
  if (namesGpu(device)) return [{ device, threads }];
  return (forced ? [forced] : loadAddon().kernelPaths()).map((kernels) => ({ device: 'cpu', kernels, threads }));
}

export async function benchKernels(options: KernelsOptions): Promise<KernelsReport> {
  const { signal, onStep } = options;
  const params: Params = paramsNamed(options.params);
  const slots = Math.min(PEER_BOOTSTRAP.slots, params.slots);
  const { levelsLeft } = PEER_BOOTSTRAP;
  const report: KernelsReport = {
    benchmark: 'kernels',
    params: params.name,
    hardware: hardware(),
    slots,
    levelsLeft,
    backEnds: [],
    peers: {},
  };
  for (const peer of options.peers ?? []) await buildPeer(peer, signal);
  const client = Ring.open(params, { device: 'cpu' });
  try {
    const holder = new KeyHolder(client, new SecretKey(params));
    for (const backEnd of backEndsOf(options)) {
      onStep?.(backEnd.kernels ?? backEnd.device!);
      await breathe();
      signal?.throwIfAborted();
      const ring = Ring.open(params, backEnd);
      try {
        report.backEnds.push(interruptible(() => benchBackEnd(ring, holder, slots, !isIdle(backEnd.device))));
      } finally {
        ring.close();
      }
    }
  } finally {
    client.close();
  }
  for (const peer of options.peers ?? []) {
    onStep?.(peer);
    report.peers[peer] = await runPeerBootstrap(peer, signal);
  }
  return report;
}
