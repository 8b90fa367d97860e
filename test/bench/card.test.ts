import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { HAS_CUDA_TOOLS } from '../../scripts/cuda-tools.js';
import { startCli } from '../../scripts/queue/processes.js';
import { cacheFolder } from '../../support/paths.js';
import { standInDriver } from '../he/cuda/support.js';

const parse = (lines: string) =>
  lines
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

async function benchCard(line: string, env = {}) {
  const run = startCli(['bench', 'card', '--params', 'insecure-n12', '--threads', '1', ...line.split(' ')], env);
  return { status: await run.ended, stdout: run.stdout, stderr: run.stderr };
}

const onStandIn = async (CUDA_FAULT: string) => ({
  ...(await standInDriver(({ params }) => params.insecure)),
  ...{ CUDA_FAULT, CUDA_CARD_MIB: '64', CIPHERMAX_OPENCL_LIBRARY: 'libNoSuchLoader.so' },
});

test.skipIf(!HAS_CUDA_TOOLS)('it checks and times each choice, and writes each result to the file', async () => {
  const out = join(cacheFolder(), 'card.jsonl');
  const { status, stdout } = await benchCard(`--steps kernels --out ${out}`, await onStandIn(''));
  expect(status).toBe(0);
  expect(stdout).toMatch(/OpenCL is left out[^]*cuda:0 \(Stand-in\)/);
  for (const ntt of ['integers', 'doubles'])
    expect(stdout).toContain(`${ntt}, groups of 256: every kernel equals the CPU`);
  const results = parse(readFileSync(out, 'utf8'));
  expect(results).toHaveLength(stdout.trim().split('\n').length);
  expect(results.filter(({ figures }) => figures?.launches > 0)).toHaveLength(2 * 2 * 9);
});

test.skipIf(!HAS_CUDA_TOOLS)('a card that computes wrongly fails, and is not timed', async () => {
  const { status, stdout } = await benchCard('--json', await onStandIn('sum_steps'));
  expect(status).toBe(1);
  const failed = { step: 'kernels', failed: true, text: expect.stringMatching(/another result than the CPU/) };
  expect(parse(stdout).filter(({ step }) => step !== 'setup')).toMatchObject([failed, failed]);
});

test('on the idle device it times tokens, and says that nothing was checked', async () => {
  const { status, stdout } = await benchCard('--device idle --json --steps kernels gpt2');
  expect(parse(stdout).some(({ figures }) => figures?.replayed)).toBe(true);
  expect(stdout).not.toContain('equals the CPU');
  const results = parse(stdout).filter(({ step }) => step === 'gpt2');
  expect(results).toHaveLength(5);
  for (const { text } of results) expect(text).toMatch(/not checked$/);
  expect(status).toBe(0);
});

test('without a GPU it says why each back end is missing', async () => {
  const env = { CIPHERMAX_CUDA_LIBRARY: 'libNoSuchDriver.so', CIPHERMAX_OPENCL_LIBRARY: 'libNoSuchLoader.so' };
  const { status, stdout, stderr } = await benchCard('--json', env);
  expect(stdout).toMatch(/CUDA is left out.*libNoSuchDriver[^]*OpenCL is left out.*libNoSuchLoader/);
  expect([status, stderr]).toEqual([1, expect.stringContaining('There is no GPU to measure')]);
});
