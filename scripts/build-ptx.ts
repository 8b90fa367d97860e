// Makes the PTX that ships from the GPU kernels. Run it after any change to them. With --check it writes nothing, and
// fails unless the PTX is current and assembles for each card without spills.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { devNull } from 'node:os';
import { basename, join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { ptxPath, shippedBuilds, type PtxBuild } from '../he/ring/cuda-program.js';
import { GPU_FOLDER, sourceFor } from '../he/ring/kernel-source.js';
import { PACKAGE_ROOT } from '../support/paths.js';
import { cudaTools, HAS_CUDA_TOOLS } from './cuda-tools.js';

/** The NTT in doubles counts on each product's own rounding, so nothing may be fused. */
const OPTIONS = ['--gpu-architecture=compute_60', '--std=c++17', '--fmad=false', '-default-device'];
/** A100, RTX 40 and H100. */
const CARDS = ['sm_80', 'sm_89', 'sm_90'];

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
if (!HAS_CUDA_TOOLS) {
  console.log("Skipped: NVIDIA's tools for the PTX need Linux on x86-64.");
  process.exit(check ? 0 : 1);
}
const tools = await cudaTools();
const run = promisify(execFile);

async function compile({ params, shape }: PtxBuild): Promise<string> {
  const script = join(PACKAGE_ROOT, 'scripts', 'nvrtc.py');
  const compiling = run('python3', [script, tools.nvrtcFolder, ...OPTIONS], { maxBuffer: 2 ** 26 });
  // CUDA's pointers need no address space. A macro cannot drop these words, since CUDA's own expand to them.
  const source = sourceFor(params, shape).replace(/\b(global|local) /g, '');
  compiling.child.stdin!.end(readFileSync(join(GPU_FOLDER, 'cuda', 'prelude.cu'), 'utf8') + source);
  // NVRTC adds constants that nothing uses.
  return (await compiling).stdout.replace(/^\.global .*nv6target.*\n/gm, '');
}

/** Arrays in a stack frame are as slow as spills. */
async function checkAssembly(path: string, card: string): Promise<void> {
  const { stderr } = await run(tools.ptxas, [`--gpu-name=${card}`, '--verbose', '--output-file', devNull, path]);
  const frames = [...stderr.matchAll(/Function properties for (\w+)\n\s*(.*)/g)];
  const slow = frames.filter(([, , sizes]) => /[1-9]/.test(sizes)).map(([, name, sizes]) => `${name}: ${sizes}`);
  if (frames.length === 0 || slow.length > 0)
    throw new Error(`${basename(path)} on ${card}:\n${slow.join('\n') || stderr}`);
}

try {
  for (const build of shippedBuilds()) {
    const path = ptxPath(build);
    const ptx = await compile(build);
    if (!check) {
      writeFileSync(path, ptx);
    } else if (!existsSync(path) || readFileSync(path, 'utf8') !== ptx) {
      throw new Error(`${basename(path)} is out of date. Run "npm run build:ptx".`);
    } else if (!build.params.insecure) {
      for (const card of CARDS) await checkAssembly(path, card);
    }
  }
} catch (error) {
  console.error((error as { stderr?: string }).stderr || (error as Error).message);
  process.exitCode = 1;
}
