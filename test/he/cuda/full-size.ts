// Runs each shipped PTX of n16 on the stand-in driver, and compares every operation with the CPU.
import { isDeepStrictEqual } from 'node:util';
import { paramsNamed } from '../../../he/params.js';
import { shippedBuilds } from '../../../he/ring/cuda-program.js';
import { Ring } from '../../../he/ring/ring.js';
import { CASES, runCase } from '../operations.js';
import { standInDriver } from './support.js';

const params = paramsNamed('n16');
Object.assign(process.env, await standInDriver((build) => build.params === params));
const cpu = Ring.open(params, { device: 'cpu' });
const expected = Object.values(CASES).map((run) => runCase(cpu, run));
for (const { shape } of shippedBuilds().filter((build) => build.params === params)) {
  const card = Ring.open(params, { device: 'cuda', ...shape });
  const wrong = Object.entries(CASES).filter(([, run], i) => !isDeepStrictEqual(runCase(card, run), expected[i]));
  console.log(shape, wrong.length > 0 ? `differs in: ${wrong.map(([name]) => name).join(', ')}` : 'equals the CPU');
  if (wrong.length > 0) process.exitCode = 1;
  card.close();
}
cpu.close();
