// The benchmarks run and report honestly. Nothing here judges a time.
import { execFile, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { describeKernels, describeLlama128, describePaper } from '../../bench/describe.js';
import { newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';

async function bench(line: string) {
  const args = ['dist/cli/main.js', 'bench', ...line.split(' '), '--params', TOY, '--json'];
  return JSON.parse((await promisify(execFile)(process.execPath, args)).stdout);
}

test('llama128 on a model checks every call, and a shortened run says so', async () => {
  const report = await bench('llama128 --model models/demo --layers 1 --device cpu');
  expect(report).toMatchObject({ complete: false, layers: 1, layersInWorkload: 2, runs: [{ dim: 128 }, { dim: 512 }] });
  expect(report.layerSeconds).toBe(report.runs[0].seconds.evaluate);
  expect(report.worstBits).toBeGreaterThan(16);
  expect(report.keyBytes).toBeGreaterThan(0);
  expect(describeLlama128(report)).toMatch(/SHORTENED to 1 of 2 layers.*TOY RING/);
});

test('paper measures each method beside the published figures, and plots them', async () => {
  const plot = join(newFolder(), 'paper.svg');
  const report = await bench(`paper --ciphertexts 2 --plot ${plot}`);
  const [row] = report.ciphertexts;
  for (const method of ['auto', 'a', 'b', 'hetal']) expect(row[method].worstBits).toBeGreaterThan(16);
  expect(describePaper(report)).toMatch(/SHORTENED[^]*395 s/);
  expect(readFileSync(plot, 'utf8')).toMatch(/^<svg[^]*<polyline[^]*shortened/);
  expect(readFileSync(plot, 'utf8')).not.toMatch(/NaN|undefined/);
});

test('kernels checks what it times, on every path', async () => {
  const report = await bench('kernels');
  expect(report.backEnds.at(-1).device).toMatch(/portable/);
  for (const { keySwitch, bootstrap, refresh } of report.backEnds) {
    expect(Math.min(keySwitch.worstBits, bootstrap.worstBits, refresh.worstBits)).toBeGreaterThan(18);
    expect(bootstrap.ntts).toBeGreaterThan(keySwitch.ntts);
  }
  expect(describeKernels(report)).toMatch(/floor[^]*straightened/);
});

test('Ctrl-C ends a timing that blocks the thread, and is heard as before once that is over', () => {
  const runWith = (body: string) => {
    const script = `import { interruptible } from './dist/bench/interruptible.js';
      const interrupt = () => process.kill(process.pid, 'SIGINT');
      process.on('SIGINT', () => process.exit(7));
      setTimeout(() => {}, 60_000);
      ${body}`;
    return spawnSync(process.execPath, ['--input-type=module', '-e', script]);
  };
  expect(runWith('interruptible(interrupt);').signal).toBe('SIGINT');
  expect(runWith('interruptible(() => {}); interrupt();').status).toBe(7);
});
