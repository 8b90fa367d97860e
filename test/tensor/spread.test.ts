import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { runCircuit } from '../../tensor/circuit/run.js';
import { slotMapOf } from '../../tensor/circuit/slot-maps.js';
import { constantOf } from '../../tensor/constant.js';
import { Lowering } from '../../tensor/lowering/lowering.js';
import { pack, unpack } from '../../tensor/packing/layout.js';
import { worstBits } from '../compare.js';
import { openKit, uniform } from '../he/kit.js';

const kit = openKit();
const LOG_SLOTS = kit.params.logDegree - 1;

function spreadProduct(params, width: number, shape: number[]) {
  const rows = shape.reduce((a, b) => a * b);
  const [x, weights] = [uniform(width, 1), uniform(rows * width, 2)];
  const lowering = new Lowering(
    params,
    { x: [[-1, 1]], y: [[-60, 60]] },
    { functions: 10, roots: 10, softmax: 10 },
    true,
  );
  const y = lowering.matmul(
    'y',
    lowering.input({ key: 'x', shape: [width] }),
    constantOf([...shape, width], weights),
    1,
  );
  const circuit = lowering.finish([{ value: y, level: 0 }], 'one');
  const expected = (row: number) => x.reduce((sum, value, i) => sum + value * weights[row * width + i], 0);
  return { x, y, circuit, expected };
}

test.each([
  [200, [130]],
  [129, [256]],
  [160, [3, 50]],
])('%i values times a matrix to %j are right when the replicas share the work', (width, shape) => {
  const { x, y, circuit, expected } = spreadProduct(kit.params, width, shape);
  const [input, , product] = circuit.steps;
  expect(product).toMatchObject({ spread: 'product' });

  const load = () => [
    kit.encrypt(
      pack(LOG_SLOTS, input.layout, 0, (i) => x[i]),
      input.level,
      input.scale,
    ),
  ];
  const slots = kit.decrypt(runCircuit(kit.ev, circuit, load, UNOBSERVED).outputs[0][0]);
  expect(worstBits(unpack(LOG_SLOTS, y, [slots]), expected)).toBeGreaterThan(16);
  // Every replica is whole, and the padding is zero.
  const period = pack(LOG_SLOTS, y, 0, expected);
  expect(worstBits(slots, (slot) => period[slot % period.length])).toBeGreaterThan(16);
});

// The toy ring has too few slots for a vector that is longer than its result.
test('the blocks of a long vector lie close enough to need few diagonals', () => {
  const [simulator, logSlots] = [new Simulator(paramsNamed('n16')), 15];
  const { x, y, circuit, expected } = spreadProduct(simulator.params, 1536, [576]);
  const [input, , product] = circuit.steps;
  expect(slotMapOf(logSlots, product).blocks[0].matrix.offsets).toHaveLength(64);
  const load = () => [simulator.encode(() => pack(logSlots, input.layout, 0, (i) => x[i]), input, 1)];
  const [slots] = simulator.decode(runCircuit(simulator, circuit, load, UNOBSERVED).outputs[0][0]);
  const period = pack(logSlots, y, 0, expected);
  expect(worstBits(slots, (slot) => period[slot % period.length])).toBeGreaterThan(14);
});

test('products of one vector share its spreading, if their results have the same period', () => {
  const ranges = { x: [[-1, 1]], y: [[-60, 60]] };
  const lowering = new Lowering(kit.params, ranges, { functions: 10, roots: 10, softmax: 10 }, true);
  const [x, input] = [uniform(200, 1), lowering.input({ key: 'x', shape: [200] })];
  const weights = [130, 256].map((rows) => constantOf([rows, 200], uniform(rows * 200, rows)));
  const results = weights.map((matrix) => lowering.matmul('y', input, matrix, 1));
  const outputs = results.map((value, level) => ({ value, level }));
  const circuit = lowering.finish(outputs, 'one');
  expect(circuit.steps.map(({ spread }) => spread)).toEqual([undefined, 'vector', 'product', 'product']);

  const [{ level, scale }, packed] = [circuit.steps[0], pack(LOG_SLOTS, input, 0, (i) => x[i])];
  runCircuit(kit.ev, circuit, () => [kit.encrypt(packed, level, scale)], UNOBSERVED).outputs.forEach(([c], index) => {
    const matrix = weights[index].read();
    const expected = (row) => x.reduce((sum, value, i) => sum + value * matrix[row * 200 + i], 0);
    expect(worstBits(unpack(LOG_SLOTS, results[index], [kit.decrypt(c)]), expected)).toBeGreaterThan(16);
  });
});
