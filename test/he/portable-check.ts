// Prints a digest of every operation on the portable kernels, for comparison across processors, and fails unless a
// bootstrap is right. scripts/test-arm64.sh bundles it, since Vitest does not run under an emulator.
import assert from 'node:assert/strict';
import { refresh } from '../../he/bootstrap/refresh.js';
import { Ring } from '../../he/ring/ring.js';
import { worstBits } from '../compare.js';
import { CASES, runCase } from './operations.js';
import { KERNEL_RINGS, openKit, TOY, uniform } from './kit.js';

const options = { device: 'cpu', kernels: 'portable', threads: 2 };
for (const [name, params] of Object.entries(KERNEL_RINGS)) {
  const ring = Ring.open(params(), options);
  for (const [operation, run] of Object.entries(CASES)) {
    for (const largest of [false, true]) console.log(name, operation, String(runCase(ring, run, largest)));
  }
  ring.close();
}

const { ev, encrypt, decrypt } = openKit(TOY, options);
const values = uniform(16, 1);
const [fresh] = refresh(ev, [encrypt(values, 1)], { slots: 16, level: 1, range: [-1, 1] });
assert.ok(worstBits(decrypt(fresh), (slot) => values[slot % 16]) > 20);
