// Compares `estimate` with a real run, which makes its keys afresh. It fails if a figure is over 1.5 times off.
//   node dist/scripts/models/estimate-check.js MODEL [--prompt-tokens 8] [--new-tokens 3] [--threads N] [--params NAME]
import { parseArgs } from 'node:util';
import { estimateRequest } from '../../bench/estimate.js';
import { benchModel, type ModelReport } from '../../bench/model.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { formatTable } from '../../support/table-text.js';

const TOLERANCE = 1.5;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    'prompt-tokens': { type: 'string', default: '8' },
    'new-tokens': { type: 'string', default: '3' },
    threads: { type: 'string' },
    params: { type: 'string' },
  },
});
const [model] = positionals;
const promptTokens = Number(values['prompt-tokens']);
const newTokens = Number(values['new-tokens']);
const options = { params: values.params, threads: values.threads ? Number(values.threads) : undefined, device: 'cpu' };

const estimate = await estimateRequest(await openChosenModel({ model }, options), { promptTokens, newTokens });
const run = (await benchModel(options, { model, promptTokens, furtherTokens: newTokens - 1 })) as ModelReport;
const steps = [run.prompt, ...run.further];
const sumOf = (name: 'seconds' | 'bootstraps'): number => steps.reduce((total, step) => total + step[name], 0);

const figures: [name: string, estimated: number, measured: number][] = [
  ['seconds', estimate.seconds.total, run.keySeconds + sumOf('seconds')],
  ['  further tokens', estimate.seconds.further, sumOf('seconds') - run.prompt.seconds],
  ['bootstraps', estimate.bootstraps, sumOf('bootstraps')],
  ['memory, GB', estimate.memoryBytes / 1e9, run.peakResidentBytes / 1e9],
  ['keys, GB', estimate.keyBytes / 1e9, run.keyBytes / 1e9],
];
const rows = figures.map(([name, a, b]) => [name, ...[a, b, a / b].map((value) => value.toPrecision(3))]);
console.log(formatTable([['', 'estimated', 'measured', 'ratio'], ...rows]));
process.exitCode = figures.some(([, a, b]) => Math.max(a / b, b / a) > TOLERANCE) ? 1 : 0;
