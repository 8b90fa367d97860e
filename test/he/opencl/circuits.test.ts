import { afterAll, describe, expect, test } from 'vitest';
import { unpackSlots } from '../../../attention/softmax/packing.js';
import { bootstrapCount } from '../../../attention/softmax/plan.js';
import { circuitOfTask } from '../../../attention/softmax/programs.js';
import { measureAccuracy, plainSoftmax } from '../../../attention/softmax/reference.js';
import { packScores, partsOf } from '../../../attention/service/request.js';
import type { CkksCiphertext } from '../../../he/ckks-ciphertext.js';
import { MatrixCache } from '../../../he/linear/matrix-cache.js';
import { refresh } from '../../../he/bootstrap/refresh.js';
import { CkksEvaluator } from '../../../he/ckks-evaluator.js';
import { download, upload, type PackedCiphertext } from '../../../he/formats/ciphertexts.js';
import { keyName, type KeyId } from '../../../he/keys/key-id.js';
import { evaluationKeyLayout, loadKey } from '../../../he/keys/public-keys.js';
import type { DeviceOptions } from '../../../he/ring/devices.js';
import { Ring } from '../../../he/ring/ring.js';
import { causal, paperRows } from '../../../bench/score-samples.js';
import { UNOBSERVED } from '../../../jobs/program.js';
import { worstBits } from '../../compare.js';
import { openKit, TOY, uniform } from '../kit.js';
import { MIB } from './support.js';

type Circuit = (
  ev: CkksEvaluator,
  load: (stack: PackedCiphertext[]) => CkksCiphertext,
  stackSize: number,
) => CkksCiphertext[];

const { params, holder, ring: clientRing } = openKit(TOY, { device: 'cpu' });
const opened = [clientRing];
afterAll(() => opened.forEach((ring) => ring.close()));

function memo<T>(make: (id: KeyId) => T) {
  const made = new Map<string, T>();
  return (id: KeyId) => made.get(keyName(id)) ?? made.set(keyName(id), make(id)).get(keyName(id))!;
}
const storedKey = memo((id) => holder.makeEvaluationKey(id));

/** All workers get the same key bytes, so their results can be compared bit for bit. */
function openWorker(options: DeviceOptions) {
  const ring = Ring.open(params, options);
  opened.push(ring);
  const keys = memo((id) => loadKey(ring, holder.secret, evaluationKeyLayout(id), storedKey(id)));
  const ev = new CkksEvaluator(ring, keys, new MatrixCache(ring));
  return (circuit: Circuit) => {
    const before = ring.native!.finish();
    const results = ring.scope(() =>
      circuit(ev, (stack) => upload(ring, stack), ring.device!.stackSize).flatMap((stack) => download(ring, stack)),
    );
    const after = ring.native!.finish();
    const bytes = Buffer.concat(results.flatMap(({ c0, c1 }) => [c0, c1]));
    return { results, bytes, after, added: (name: string) => after[name] - before[name] };
  };
}

const BUDGET = 100 * MIB;
const cpu = openWorker({ device: 'cpu' });
const roomy = openWorker({ device: 'opencl' });
const tight = openWorker({ device: 'opencl', doubles: true, group: 32, memory: BUDGET });

test('a bootstrap of a stack equals the CPU bit for bit', () => {
  const values = [1, 2].map((seed) => uniform(256, seed));
  const stack = values.map((slots) => holder.encrypt(slots, { level: 2, scale: params.scale }));
  const circuit: Circuit = (ev, load) => refresh(ev, [load(stack)], { slots: 256, level: 1, range: [-1, 1] });
  const expected = cpu(circuit);
  expect(worstBits(holder.decrypt(expected.results[1]), (slot) => values[1][slot % 256])).toBeGreaterThan(15);
  expect(roomy(circuit).bytes.equals(expected.bytes)).toBe(true);
  expect(tight(circuit).bytes.equals(expected.bytes)).toBe(true);
});

describe('a causal softmax of four ciphertexts, two of which share an input', async () => {
  const [rows, dim, range] = [128, 64, [-32, 0] as const];
  const scores = causal(paperRows(rows, dim, range, 1), dim);
  const request = { scores, rows, dim, range };
  const [task] = await partsOf(params, request);
  const { plan, layout } = task;
  const ciphertexts = task.ciphertexts.map((target, index) =>
    holder.encrypt(packScores(params, request, task, index), target),
  );
  const circuit: Circuit = (ev, load, stackSize) =>
    circuitOfTask(task).run(ev, { stackSize, load: (from, to) => load(ciphertexts.slice(from, to)) }, UNOBSERVED);
  const expected = cpu(circuit);
  let first: typeof expected | undefined;
  const onRoomy = () => (first ??= roomy(circuit));
  const limbs = (list: PackedCiphertext[]) => list.reduce((total, { level }) => total + 2 * (level + 1), 0);
  const LIMB_BYTES = 8 * params.degree;

  test('equals the CPU bit for bit, and is accurate', () => {
    const { bytes, results } = onRoomy();
    expect(bytes.equals(expected.bytes)).toBe(true);
    const probabilities = new Float64Array(scores.length);
    results.forEach((result, index) => unpackSlots(layout, index, holder.decrypt(result), probabilities));
    expect(measureAccuracy(probabilities, plainSoftmax(scores, dim), dim).worstBits).toBeGreaterThan(16);
    expect([ciphertexts.length, results.length]).toEqual([3, 4]);
    expect(bootstrapCount(plan, ciphertexts.length)).toBeGreaterThan(0);
  });

  test('moves only its inputs, masks and results once the keys are there, and waits only for the results', () => {
    const inUse = onRoomy().after.bytesInUse;
    const { added, after, results } = roomy(circuit);
    // The card expands the other half of each input from its seed.
    expect(added('bytesToDevice')).toBe((limbs(ciphertexts) / 2 + results.length) * LIMB_BYTES);
    expect(added('bytesToHost')).toBe(limbs(results) * LIMB_BYTES);
    expect(added('waits')).toBe(limbs(results));
    expect(after.bytesInUse).toBe(inUse);
    expect(after.bytesInUse).toBeGreaterThan(BUDGET);
  });

  test('streams its keys under a budget that they exceed, with the same result', () => {
    const runs = [tight(circuit), tight(circuit)];
    for (const { bytes } of runs) expect(bytes.equals(expected.bytes)).toBe(true);
    expect(runs[1].after.peakBytes).toBeLessThanOrEqual(BUDGET);
    expect(runs[1].added('bytesToDevice')).toBeGreaterThan(BUDGET / 2);
    // A key that has left the device once has a copy on the host.
    expect(runs[1].added('bytesToHost')).toBeLessThan(runs[1].added('bytesToDevice') / 4);
  });
});
