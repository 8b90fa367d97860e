import { expect, test } from 'vitest';
import { UNOBSERVED } from '../../jobs/program.js';
import { runCircuit } from '../../tensor/circuit/run.js';
import { constantOf } from '../../tensor/constant.js';
import { Lowering } from '../../tensor/lowering/lowering.js';
import { pack, unpack } from '../../tensor/packing/layout.js';
import { openKit, uniform, worstBits } from '../he/kit.js';

const kit = openKit();
const LOG_SLOTS = kit.params.logDegree - 1;

test.each([
  [200, [130]],
  [129, [256]],
  [160, [3, 50]],
])('%i values times a matrix to %j are right when the replicas share the work', (width, shape) => {
  const rows = shape.reduce((a, b) => a * b);
  const [x, weights] = [uniform(width, 1), uniform(rows * width, 2)];
  const lowering = new Lowering(
    kit.params,
    { x: [[-1, 1]], y: [[-20, 20]] },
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
  const [input, product] = circuit.steps;
  expect(product).toMatchObject({ spread: true });

  const load = () => [
    kit.encrypt(
      pack(LOG_SLOTS, input.layout, 0, (i) => x[i]),
      input.level,
      input.scale,
    ),
  ];
  const slots = kit.decrypt(runCircuit(kit.ev, circuit, load, UNOBSERVED).outputs[0][0]);
  const expected = (row: number) => x.reduce((sum, value, i) => sum + value * weights[row * width + i], 0);
  expect(worstBits(unpack(LOG_SLOTS, y, [slots]), expected)).toBeGreaterThan(16);
  // Every replica is whole, and the padding is zero.
  const period = pack(LOG_SLOTS, y, 0, expected);
  expect(worstBits(slots, (slot) => period[slot % period.length])).toBeGreaterThan(16);
});
