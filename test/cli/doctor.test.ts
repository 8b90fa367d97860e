import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { afterEach, expect, test, vi } from 'vitest';
import type { CommandContext } from '../../cli/command.js';
import { registerDoctor } from '../../cli/commands/doctor.js';
import { cacheFolder } from '../../support/paths.js';
import { HAS_CUDA_TOOLS } from '../../scripts/cuda-tools.js';
import { standInDriver } from '../he/cuda/support.js';
import { buildFaultyLoader } from '../he/opencl/support.js';
import { as, scratch, startRedis } from '../queue/support.js';

const loader = buildFaultyLoader();

async function doctor(args: string[] = [], fault = '') {
  vi.stubEnv('CIPHERMAX_OPENCL_LIBRARY', loader).stubEnv('OPENCL_FAULT', fault);
  const lines: string[] = [];
  vi.spyOn(console, 'log').mockImplementation((line) => lines.push(line));
  const program = new Command();
  registerDoctor(program, { signal: new AbortController().signal } as CommandContext);
  const code = await program.parseAsync(['doctor', '--params', 'insecure-n12', ...args], { from: 'user' }).then(
    () => undefined,
    (error) => error.code ?? error,
  );
  return { code, report: lines.join('\n') };
}

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

test('it shows the kernels, the checked devices, the hosts and the key folder', async () => {
  const { code, report } = await doctor();
  expect(code).toBeUndefined();
  expect(report).toMatch(/^Addon +kernels for .*portable$/m);
  expect(report).toMatch(/^opencl:0 .*\n +driver .*\n +takes up to .*\n +equals the CPU on known values/m);
  expect(report).toMatch(/^Hosts +@huggingface\/transformers 4\.\d.*\n +@xenova\/transformers 2\.\d/m);
  expect(report).toContain(`${join(cacheFolder(), 'keys', 'insecure-n12')} (no secret key)`);
  expect(report).not.toMatch(/Redis/);
});

test('it finds a secret key in the folder that --keys names', async () => {
  const folder = scratch();
  mkdirSync(join(folder, 'insecure-n12'));
  writeFileSync(join(folder, 'insecure-n12', 'secret.key'), '');
  expect((await doctor(['--keys', folder])).report).toContain(`${join(folder, 'insecure-n12')} (has a secret key)`);
});

test('a machine without an OpenCL platform is healthy, and is told what to install', async () => {
  const { code, report } = await doctor([], 'no-platform');
  expect(code).toBeUndefined();
  expect(report).toMatch(
    /^OpenCL +none\. No OpenCL platform.*nvidia-opencl-icd.*\nDefault +--device auto takes the CPU/m,
  );
});

test('it says which GPU is the default', async () => {
  expect((await doctor([], 'poses-as-gpu')).report).toMatch(/\(a GPU\)[^]*--device auto takes opencl:0/);
});

test('it says that a timing decides about an integrated GPU', async () => {
  expect((await doctor([], 'integrated')).report).toMatch(/auto takes .*, which was faster than .* in a quick timing/);
});

test('a device that is too old is listed, and is no failure', async () => {
  const { code, report } = await doctor([], 'opencl-1.1');
  expect(code).toBeUndefined();
  expect(report).toMatch(/is not used\. .* the kernels need 1.2.*\nDefault +--device auto takes the CPU/);
});

test.skipIf(!HAS_CUDA_TOOLS).each([
  ['fast-doubles', /^cuda:0 +Stand-in[^]*NTT in doubles\n +equals the CPU[^]*auto takes cuda:0/m],
  ['old-driver', /is not used\. .*driver for CUDA 11\.8[^]*auto takes the CPU/],
  ['mismatch', /^CUDA +cannot be used\. .*CUDA error 803[^]*auto takes the CPU/m],
])('it says what an NVIDIA card with %s is good for', async (fault, expected) => {
  const env = { ...(await standInDriver(({ params }) => params.insecure)), CUDA_FAULT: fault };
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  expect((await doctor([], 'no-platform')).report).toMatch(expected);
});

test('a device that computes wrongly fails the command, after the whole report', async () => {
  const { code, report } = await doctor([], 'convert_columns');
  expect(code).toBe('DEVICE_FAILED');
  expect(report).toMatch(/FAILED: .*another result than the CPU[^]*\nKeys /);
});

test('a missing addon fails the command, and says how to build it', async () => {
  vi.stubEnv('CIPHERMAX_ADDON', join(scratch(), 'absent.node'));
  const { code, report } = await doctor();
  expect(code).toBe('NO_ADDON');
  expect(report).toMatch(/^Addon +FAILED: .*build-native.*\nHosts /);
});

test('it says whether Redis answers, and never shows the password', async () => {
  const { server, url } = await startRedis();
  const good = await doctor(['--redis', as('client', url)]);
  const wrong = await doctor(['--redis', url.replace('//', '//client:wrong-word@')]);
  await server.kill();
  const down = await doctor(['--redis', as('client', url)]);
  expect([good.code, wrong.code, down.code]).toEqual([undefined, 'QUEUE_FAILED', 'QUEUE_FAILED']);
  expect(good.report).toContain(`answers at ${url}`);
  expect(wrong.report).toMatch(/^Redis +FAILED: .*password/m);
  expect(good.report + wrong.report + down.report).not.toMatch(/-word/);
});
