import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { cacheFolder, PACKAGE_ROOT } from '../../../support/paths.js';
import { CASES } from '../operations.js';

// These limits give a limb several tiles, and a work-item several turns in each round.
const LIMITS = ['--local-mem-size', '4096', '--max-wgsize', '32'];

/** Oclgrind reports on standard error, and exits with 0 all the same. */
function underOclgrind(name: string, flags: string[], cases: string[]) {
  const checks = ['--check-api', '--data-races', '--uniform-writes'];
  const script = [process.execPath, '--import', 'tsx', join('test', 'he', 'opencl', 'under-oclgrind.ts'), ...cases];
  const env = {
    ...process.env,
    CIPHERMAX_OPENCL_LIBRARY: 'liboclgrind-rt.so',
    CIPHERMAX_CACHE: join(cacheFolder(), name),
  };
  return promisify(execFile)('oclgrind', [...checks, ...LIMITS, ...flags, ...script], { cwd: PACKAGE_ROOT, env });
}

test('every operation is free of races and invalid accesses, on a device with small limits', async () => {
  const cases = Object.keys(CASES);
  const { stdout, stderr } = await underOclgrind('whole', [], cases);
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual({ device: 'opencl:0 (Oclgrind Simulator)', equal: cases });
}, 600_000);

test('the same checks find the races of kernels that lack their barriers', async () => {
  const flags = ['--build-options', '-Dbarrier(fence)=', '--quick', '--max-errors', '1'];
  await expect(underOclgrind('broken', flags, [])).rejects.toThrow(/data race at local memory/);
});
