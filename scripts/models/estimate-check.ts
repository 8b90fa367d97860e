// Compares `estimate` with a real run of a decoder or an encoder, which makes its keys afresh. It fails if a figure is
// over 1.5 times off. With --from, the estimate is of that folder, such as MODEL's client half. CIPHERMAX_KERNELS lets
// this processor stand for another.
//   node dist/scripts/models/estimate-check.js [MODEL] [--from DIR] [--prompt-tokens 8] [--new-tokens 3] [--threads N] [--params NAME]
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { Estimate } from '../../bench/estimate.js';
import { benchModel } from '../../bench/model.js';
import { isEncoder } from '../../models/blocks/encoder.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { formatTable } from '../../support/table-text.js';

const TOLERANCE = 1.5;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    from: { type: 'string' },
    'prompt-tokens': { type: 'string', default: '8' },
    'new-tokens': { type: 'string', default: '3' },
    threads: { type: 'string' },
    params: { type: 'string' },
  },
});
const [model] = positionals;
const { params, threads, from = model } = values;
const options = { params, threads: threads ? Number(threads) : undefined, device: 'cpu' };
const promptTokens = Number(values['prompt-tokens']);
const { config } = (await openChosenModel({ model }, options)).folder;
const newTokens = isEncoder(config) ? 0 : Number(values['new-tokens']);

// In a process of its own, so that neither its memory nor its plans count for the run.
const given = { model: from, params, threads, 'prompt-tokens': promptTokens, 'new-tokens': newTokens };
const flags = Object.entries(given).flatMap(([name, value]) => (value === undefined ? [] : `--${name}=${value}`));
const command = [join(PACKAGE_ROOT, 'dist/cli/main.js'), 'estimate', '--json', ...flags];
const estimate = JSON.parse(execFileSync(process.execPath, command, { encoding: 'utf8' })) as Estimate;

const run = await benchModel(options, { model, promptTokens, furtherTokens: Math.max(0, newTokens - 1) });
type Step = Record<'seconds' | 'bootstraps', number>;
const [first, ...further]: Step[] = 'texts' in run ? [run] : [run.prompt, ...run.further];
const sumOf = (steps: readonly Step[], name: keyof Step): number =>
  steps.reduce((total, step) => total + step[name], 0);

type Figure = [name: string, estimated: number, measured: number];
const checked: Figure[] = [
  ['seconds', estimate.seconds.total, run.keySeconds + sumOf([first, ...further], 'seconds')],
  ['bootstraps', estimate.bootstraps, sumOf([first, ...further], 'bootstraps')],
  ['memory, GB', estimate.memoryBytes / 1e9, run.peakResidentBytes / 1e9],
  ['keys, GB', estimate.keyBytes / 1e9, run.keyBytes / 1e9],
];
const parts: Figure[] = [
  ['seconds of keys', estimate.seconds.keys, run.keySeconds],
  ['seconds of the prompt or text', estimate.seconds.prompt, first.seconds],
  ['seconds of further tokens', estimate.seconds.further, sumOf(further, 'seconds')],
];
const rows = [...checked, ...parts.filter(([, , measured]) => measured > 0)].map(([name, a, b]) => [
  name,
  ...[a, b, a / b].map((value) => value.toPrecision(3)),
]);
console.log(formatTable([['', 'estimated', 'measured', 'ratio'], ...rows]));
process.exitCode = checked.some(([, a, b]) => Math.max(a / b, b / a) > TOLERANCE) ? 1 : 0;
