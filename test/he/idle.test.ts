import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { paramsNamed } from '../../he/params.js';
import { idleDevice } from '../../he/ring/device-names.js';
import { Ring } from '../../he/ring/ring.js';
import { sampleRequest } from '../../scripts/queue/sample.js';
import { openSoftmaxService } from '../../service.js';
import { TOY } from './kit.js';
import { CASES, runCase } from './operations.js';

const params = paramsNamed(TOY);

test('the idle device counts launches and traffic, and evicts when it is small', () => {
  const [large, small] = [undefined, 22 * 2 ** 20].map((bytes) => {
    const ring = Ring.open(params, { device: idleDevice(bytes && bytes / 0.8) });
    runCase(ring, CASES.rescaling);
    runCase(ring, (_, make) => Array.from({ length: 30 }, () => make({ limbs: 30 })).slice(-1));
    const counters = ring.native!.finish();
    ring.close();
    return counters;
  });
  expect(large.launches).toBeGreaterThan(0);
  expect(large.bytesToDevice).toBeGreaterThan(30 * 2 * 30 * 8 * params.degree);
  expect(small.launches).toBe(large.launches);
  expect(small.bytesToHost).toBeGreaterThan(large.bytesToHost);
});

test('a softmax goes through on the idle device, though its rows are no probabilities', async () => {
  const service = await openSoftmaxService({ params: TOY, device: idleDevice(), onProgress: () => undefined });
  const { reports } = await service.run(sampleRequest(1, 4, 8)).finally(() => service.close());
  expect(reports![0].device).toMatch(/^idle .*no result was checked/);
  expect(reports![0].counters.launches).toBeGreaterThan(0);
});

test('nothing but a benchmark takes the idle device', () => {
  expect(() => Ring.open(params, { device: 'idle' })).toThrow(/only benchmarks take it/);
  for (const name of ['idle', idleDevice()]) {
    const args = ['dist/cli/main.js', 'generate', 'Once', '--device', name];
    expect(spawnSync(process.execPath, args, { encoding: 'utf8' }).stderr).toMatch(/only benchmarks take it/);
  }
});
