// All that is worth knowing of a card, in a few minutes. Each step runs in a process of its own and reports as it
// goes, so a driver that crashes or hangs costs one step.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { paramsNamed, type Params } from '../../he/params.js';
import { bestCuda, chooseCudaDevice, cudaObstacle, findCudaDevices } from '../../he/ring/cuda-devices.js';
import { shippedBuilds } from '../../he/ring/cuda-program.js';
import { describeGpu, isIdle, parseDeviceName } from '../../he/ring/device-names.js';
import type { Gpu } from '../../he/ring/gpu-choice.js';
import { bestGpu, chooseOpenClDevice, findOpenClDevices } from '../../he/ring/opencl-devices.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { formatBytes } from '../../support/memory.js';
import { cacheFolder, PACKAGE_ROOT } from '../../support/paths.js';
import { withTemporaryFolder } from '../../support/temporary.js';
import { heading } from '../describe.js';
import { hardware } from '../meter.js';
import {
  environmentFor,
  STEPS,
  type KernelChoice,
  type Finding,
  type ReportFinding,
  type StepName,
  type StepOrder,
} from './steps.js';

export interface CardOptions {
  /** Without it, the best GPU of each back end. */
  readonly device?: string;
  readonly params?: string;
  readonly threads?: number;
  readonly steps?: readonly StepName[];
  /** For the whole run. */
  readonly seconds?: number;
  readonly signal?: AbortSignal;
}

export interface CardResult extends Finding {
  readonly step: StepName | 'setup';
  readonly device?: string;
  readonly choice?: KernelChoice;
  /** Seconds since the start. */
  readonly at: number;
}

interface Subject {
  readonly device: string;
  /** For people. */
  readonly label: string;
  /** Undefined stands for the device's defaults. */
  readonly choices: readonly (KernelChoice | undefined)[];
}

export const CARD_SECONDS = 450;
/** So that a step that hangs leaves time for the others. */
const STEP_SHARES: Record<StepName, number> = { kernels: 0.1, bootstrap: 0.15, layer: 0.25, demo: 0.25, gpt2: 0.6 };
const OPENCL_GROUPS = [256, 128];

function subjectOf({ driver, info }: Gpu, params: Params): Subject {
  const built = shippedBuilds().filter((build) => build.params === params);
  const groups = driver === 'cuda' ? new Set(built.map(({ shape }) => shape.group)) : OPENCL_GROUPS;
  const ntts: KernelChoice['ntt'][] = info.doublesSlowdown > 0 ? ['integers', 'doubles'] : ['integers'];
  const choices = [...groups]
    .filter((group) => group <= info.largestGroup)
    .flatMap((group) => ntts.map((ntt) => ({ ntt, group })));
  const device = `${driver}:${info.index}`;
  return { device, label: device, choices: choices.length > 0 ? choices : [undefined] };
}

/** A back end that is missing is told, and is no failure as long as there is another. */
function findGpus(device: string, report: ReportFinding): Gpu[] {
  const name = parseDeviceName(device);
  if (name.kind === 'cuda') return [{ driver: 'cuda', info: chooseCudaDevice(name.index) }];
  if (name.kind === 'opencl') return [{ driver: 'opencl', info: chooseOpenClDevice(name.index) }];
  if (name.kind !== 'auto') throw badArgument('--device', 'a GPU, or idle', device);
  const gpus: Gpu[] = [];
  const cuda = findCudaDevices();
  const card = bestCuda(cuda.devices);
  if (card) gpus.push({ driver: 'cuda', info: card });
  else report({ text: `CUDA is left out. ${cuda.problem ?? cudaObstacle(cuda.devices[0])}` });
  const openCl = findOpenClDevices();
  const info = bestGpu(openCl.devices);
  if (info) gpus.push({ driver: 'opencl', info });
  else report({ text: `OpenCL is left out. ${openCl.problem ?? 'It offers no GPU that the kernels run on.'}` });
  if (gpus.length > 0) return gpus;
  throw new CiphermaxError(
    'DEVICE_FAILED',
    'There is no GPU to measure. With --device idle this times the host alone.',
  );
}

function findSubjects(device: string, params: Params, report: ReportFinding): Subject[] {
  if (isIdle(device)) {
    report({ text: 'The idle device computes nothing, so no result is checked.' });
    return [{ device, label: 'idle', choices: [undefined] }];
  }
  return findGpus(device, report).map((gpu) => {
    const { driver, memoryBytes } = gpu.info;
    report({
      text: `${describeGpu(gpu.driver, gpu.info)}, ${formatBytes(memoryBytes)}, driver ${driver}`,
      figures: gpu,
    });
    return subjectOf(gpu, params);
  });
}

async function runApart(
  order: StepOrder,
  choice: KernelChoice | undefined,
  seconds: number,
  report: ReportFinding,
  signal?: AbortSignal,
): Promise<void> {
  signal?.throwIfAborted();
  if (seconds < 1) return report({ text: 'skipped, as the time is up' });
  const child = fork(join(PACKAGE_ROOT, 'dist', 'bench', 'card', 'step-process.js'), [JSON.stringify(order)], {
    env: { ...process.env, ...(choice && environmentFor(choice)) },
    execArgv: [],
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  const kill = (): void => void child.kill('SIGKILL');
  const timer = setTimeout(kill, 1000 * seconds);
  signal?.addEventListener('abort', kill);
  try {
    child.on('message', (finding: Finding) => report(finding));
    const [code, cause] = (await once(child, 'close')) as [number | null, string | null];
    signal?.throwIfAborted();
    if (child.killed)
      report({ text: `cut off after ${Math.round(seconds)} s. Raise --seconds to let it finish.`, failed: true });
    else if (code !== 0) report({ text: `its process ended with ${cause ?? `status ${code}`}`, failed: true });
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', kill);
  }
}

export async function benchCard(options: CardOptions, onResult: (result: CardResult) => void): Promise<void> {
  const { threads, signal, seconds = CARD_SECONDS, steps = STEPS } = options;
  const params = paramsNamed(options.params);
  const start = performance.now();
  const elapsed = (): number => (performance.now() - start) / 1000;
  const setup: ReportFinding = (finding) => onResult({ step: 'setup', at: elapsed(), ...finding });
  setup({
    text: heading('A card', params.name, hardware()).trim().replace('\n', '; '),
    figures: { params: params.name, ...hardware() },
  });
  const subjects = findSubjects(options.device ?? 'auto', params, setup);

  await withTemporaryFolder(cacheFolder(), async (folder) => {
    const run = async (step: StepName, { device, label }: Subject, choice?: KernelChoice): Promise<Finding[]> => {
      const findings: Finding[] = [];
      const report: ReportFinding = (finding) => {
        findings.push(finding);
        onResult({ step, device: label, choice, at: elapsed(), ...finding });
      };
      const limit = Math.min(STEP_SHARES[step] * seconds, seconds - elapsed());
      await runApart({ step, device, params: params.name, threads, folder }, choice, limit, report, signal);
      return findings;
    };

    // Every back end is checked before any takes long.
    const tuned = new Map<Subject, KernelChoice | undefined>();
    for (const subject of subjects) {
      if (!steps.includes('kernels')) {
        tuned.set(subject, undefined);
        continue;
      }
      let least = Infinity;
      for (const choice of subject.choices) {
        const { cost = Infinity } = (await run('kernels', subject, choice)).at(-1)!;
        if (cost < least) tuned.set(subject, choice);
        least = Math.min(least, cost);
      }
    }
    for (const [subject, choice] of tuned) {
      for (const step of STEPS.filter((step) => step !== 'kernels' && steps.includes(step)))
        await run(step, subject, choice);
    }
  });
}

export function describeResult({ step, device, choice, text, failed }: CardResult): string {
  if (step === 'setup') return `${text}\n`;
  const tuning = choice ? `, ${choice.ntt}, groups of ${choice.group}` : '';
  return `${step} on ${device}${tuning}: ${failed ? 'FAILED: ' : ''}${text}\n`;
}
