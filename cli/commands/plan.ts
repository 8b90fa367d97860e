import type { Command } from 'commander';
import type { Round } from '../../attention/softmax/plan.js';
import { predict, variantsOf, type Prediction } from '../../attention/service/plan-summary.js';
import { groupLikeParts, type RequestPart } from '../../attention/service/request.js';
import { formatBytes } from '../../support/memory.js';
import { paramsNamed } from '../../he/params.js';
import { warnIfInsecure } from '../../support/progress.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions } from '../options.js';
import { writeOutput } from '../../support/output-file.js';
import { addShapeOptions, planShape, type ShapeFlags } from '../shape.js';
import { formatTable } from '../../support/table-text.js';

interface Flags extends ShapeFlags {
  readonly params?: string;
  readonly json?: boolean;
}

interface RoundSummary {
  readonly level: number;
  /** The root is sum^(−1 / root). */
  readonly root: number;
  readonly intervalRatio: number;
  readonly degree: number;
  readonly newtonSteps: number;
  readonly bootstraps: string[];
}

interface Circuit {
  readonly jobs: number;
  readonly rows: number;
  readonly lanes: number;
  readonly ciphertexts: number;
  readonly variants: string[];
  readonly inputLevel: number;
  readonly exponentialDegree: number;
  readonly rounds: RoundSummary[];
}

export function registerPlan(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'plan', 'print the circuit for a shape, with its predicted cost and accuracy', [
    'plan --rows 4096 --dim 128 --range=-128,0',
    'plan --rows 1 --dim 50257 --range=-256,0 --bits 16 --json',
  ]);
  addShapeOptions(command, true).option('--json', 'print JSON');
  addSharedOptions(command, ['params']).action(async (flags: Flags) => {
    const params = paramsNamed(flags.params);
    warnIfInsecure(params, context.progress.report);
    const parts = await planShape(params, { ...flags, signal: context.signal });
    const circuits = groupLikeParts(parts).map(({ part, jobs }) => circuitOf(part, jobs));
    const predicted = predict(params, parts);
    const { rows, dim, range, algorithm } = flags;
    const json = JSON.stringify({ params: params.name, rows, dim, range, algorithm, predicted, circuits });
    await writeOutput(undefined, flags.json ? [`${json}\n`] : [...circuits.map(describeCircuit), describe(predicted)]);
  });
}

function roundOf({
  level,
  probe,
  interval,
  root,
  newton,
  refreshBase,
  refreshSum,
  refreshFactor,
}: Round): RoundSummary {
  const refreshed = Object.entries({ wide: refreshBase, sum: refreshSum, factor: refreshFactor });
  return {
    level,
    root: 2 ** probe,
    intervalRatio: interval[1] / interval[0],
    degree: root.length - 1,
    newtonSteps: newton?.steps ?? 0,
    bootstraps: refreshed.filter(([, request]) => request).map(([name]) => name),
  };
}

function circuitOf({ plan, layout, ciphertexts }: RequestPart, jobs: number): Circuit {
  return {
    jobs,
    rows: layout.rows,
    lanes: layout.lanes,
    ciphertexts: ciphertexts.length,
    variants: variantsOf(plan),
    inputLevel: plan.inputLevel,
    exponentialDegree: plan.exponential.length - 1,
    rounds: plan.rounds.map(roundOf),
  };
}

function describeCircuit({
  jobs,
  rows,
  lanes,
  ciphertexts,
  variants,
  inputLevel,
  exponentialDegree,
  rounds,
}: Circuit): string {
  const count = (n: number, noun: string): string => `${n} ${noun}${n === 1 ? '' : 's'}`;
  const table = rounds.map(({ level, root, intervalRatio, degree, newtonSteps, bootstraps }, index) => [
    index + 1,
    level,
    root === 1 ? 'x^-1' : `x^(-1/${root})`,
    Number(intervalRatio.toPrecision(3)),
    degree,
    newtonSteps || '',
    bootstraps.join(', '),
  ]);
  return [
    `${count(jobs, 'job')} of ${count(rows, 'row')}: ${count(ciphertexts, 'ciphertext')} with ${count(lanes, 'lane')}`,
    `Rounds: ${variants.join(', ')}`,
    `Inputs at level ${inputLevel}, exponential of degree ${exponentialDegree}\n`,
    `${formatTable([['round', 'level', 'root', 'interval ratio', 'degree', 'Newton', 'bootstraps'], ...table])}\n`,
  ].join('\n');
}

function describe({ bits, seconds, bootstraps, memoryBytes, keyBytes, inputBytes }: Prediction): string {
  return formatTable([
    ['Predicted', ''],
    ['  accuracy', `at least ${bits.toFixed(1)} bits on the worst value`],
    ['  time', `${seconds.toFixed(1)} s on one AVX-512 IFMA core, with ${bootstraps} bootstraps`],
    ['  memory', `${formatBytes(memoryBytes)} on the worker`],
    ['  keys', `${formatBytes(keyBytes)}, made and sent once`],
    ['  scores', `${formatBytes(inputBytes)} encrypted`],
  ]);
}
