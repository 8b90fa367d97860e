// Runs the cases of operations.ts on the first OpenCL device, and prints those that equal the CPU's.
import { isDeepStrictEqual } from 'node:util';
import { Ring } from '../../../he/ring/ring.js';
import { CASES, runCase } from '../operations.js';
import { extremeRing, MIB } from './support.js';

const params = extremeRing(10);
const cpu = Ring.open(params, { device: 'cpu' });
const device = Ring.open(params, { device: 'opencl:0', memory: 4 * MIB });
const equal = process.argv
  .slice(2)
  .filter((name) => isDeepStrictEqual(runCase(device, CASES[name]), runCase(cpu, CASES[name])));
console.log(JSON.stringify({ device: device.device!.description, equal }));
device.close();
