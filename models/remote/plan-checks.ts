// A gateway's plan says which keys the user makes, and how much is encrypted and decrypted. So it is checked first.
import { MAX_CIPHERTEXTS } from '../../he/formats/ciphertexts.js';
import { bootstrapTiers, type KeyId, oneDigitTier, rescalingTier, rotationTier } from '../../he/keys/key-id.js';
import { keyName, type Tier, TO_SPARSE } from '../../he/keys/key-id.js';
import type { Params } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { ciphertextsOf, logSlotsOf, span } from '../../tensor/packing/layout.js';
import type { Shape } from '../../tensor/shape.js';
import type { Gateway } from './connection.js';
import type { RemotePlan, RemotePort } from './protocol.js';

/** A tensor's shape, or where that is the gateway's to choose, its number of values. */
export type Size = Shape | number;

/** A step in which no sequence ends has no output. */
export interface Sides<T> {
  readonly inputs: readonly T[];
  readonly outputs: readonly (T | undefined)[];
}

export function portsOf(plan: RemotePlan): Sides<RemotePort> {
  if (plan.kind === 'encoder') return { inputs: plan.inputs, outputs: [plan.output] };
  return { inputs: plan.steps.map(({ input }) => input), outputs: plan.steps.map(({ output }) => output) };
}

/** Of either direction of a call, which is in memory as a whole. */
const MAX_CALL_BYTES = 2 ** 30;

function tiersOf(params: Params, kind: KeyId['kind'], level: number): Tier[] {
  if (kind === 'to-sparse') return [TO_SPARSE];
  if (kind === 'from-sparse') return [true, false].map((shared) => bootstrapTiers(params, level, shared).fromSparse);
  return [rescalingTier, rotationTier, oneDigitTier].map((tierAt) => tierAt(params, level));
}

/** Whether some circuit of ours could ask for it. A larger key under the sparse secret would give that secret away. */
export function isUsualKey(params: Params, id: KeyId): boolean {
  const { kind, galois, limbs, special } = id;
  const isAutomorphism = galois % 2 === 1 && galois < 2 * params.degree;
  const mayRotate = kind === 'galois' || kind === 'from-sparse';
  if (mayRotate ? !isAutomorphism : galois !== 1) return false;
  const tiers = span(0, params.maxLevel + 1).flatMap((level) => tiersOf(params, kind, level));
  return limbs + special <= params.primes.length && tiers.some((tier) => keyName({ ...id, ...tier }) === keyName(id));
}

function holds(params: Params, port: RemotePort | undefined, due: Size | undefined): boolean {
  if (!port) return due === undefined;
  const { shape, bits } = port.layout;
  const positions = bits.flat();
  return (
    port.level <= params.maxLevel &&
    (typeof due === 'number' ? shape.reduce((a, b) => a * b, 1) === due : String(shape) === String(due)) &&
    shape.length === bits.length &&
    shape.every((size, axis) => size <= 2 ** bits[axis].length) &&
    new Set(positions).size === positions.length
  );
}

export const countOf = (params: Params, port?: RemotePort): number =>
  port ? ciphertextsOf(logSlotsOf(params), port.layout).length : 0;

/** Of one polynomial of each of its ciphertexts. */
export const polynomialBytes = (params: Params, port?: RemotePort): number =>
  port ? countOf(params, port) * packedSize(params, { limbs: port.level + 1, special: 0 }) : 0;

export function checkPlan(gateway: Gateway, params: Params, plan: RemotePlan, sizes: Sides<Size>): void {
  const odd = plan.keys.find((id) => !isUsualKey(params, id));
  if (odd) gateway.fault(`asks for the key ${keyName(odd)}, which none of our circuits uses, so it gets none`);
  for (const side of ['inputs', 'outputs'] as const) {
    const ports = portsOf(plan)[side];
    const totalOf = (measure: typeof countOf): number =>
      ports.reduce((total, port) => total + measure(params, port), 0);
    const fits = ports.length === sizes[side].length && ports.every((port, i) => holds(params, port, sizes[side][i]));
    if (!fits || totalOf(countOf) > MAX_CIPHERTEXTS || totalOf(polynomialBytes) > MAX_CALL_BYTES) {
      gateway.fault(`plans ${side} that do not fit this call`);
    }
  }
}
