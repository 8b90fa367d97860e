// Accuracy at n16 in [−256, 0], beside the planner's prediction, for the table in docs/benchmarks.md.
//   npx tsx bench/accuracy.ts
import { partsOf } from '../attention/service/request.js';
import type { SoftmaxRequest } from '../attention/service/service.js';
import type { Algorithm } from '../attention/softmax/range.js';
import { formatTable } from '../support/table-text.js';
import { paramsNamed } from '../he/params.js';
import { hardRows, paperRows } from './score-samples.js';
import { BenchMeter } from './meter.js';

const params = paramsNamed();
const range = [-256, 0] as const;
const SAMPLES = { paper: paperRows, edge: hardRows };
type Case = [dim: number, rows: number, sample: keyof typeof SAMPLES, algorithm: Algorithm];

const cases: Case[] = [
  ...[128, 256, 512, 1024].flatMap((dim): Case[] => [
    [dim, params.slots / dim, 'paper', 'auto'],
    [dim, params.slots / dim, 'paper', 'a'],
    [dim, params.slots / dim, 'edge', 'auto'],
  ]),
  // Eight rows are one of each kind of edge row.
  ...[32_768, 50_257].flatMap((dim): Case[] => [
    [dim, 1, 'paper', 'auto'],
    [dim, 8, 'edge', 'auto'],
  ]),
];

const lines = await BenchMeter.use({ device: 'cpu' }, async (meter) => {
  const measured: (string | number)[][] = [];
  for (const [dim, rows, sample, algorithm] of cases) {
    const request: SoftmaxRequest = { rows, dim, range, algorithm, scores: SAMPLES[sample](rows, dim, range, dim) };
    const { worstBits, meanBits } = await meter.measure(request);
    const bits = [(await partsOf(params, request))[0].bits, worstBits, meanBits].map((value) => value.toFixed(1));
    measured.push([dim, rows, sample, algorithm, ...bits]);
  }
  return measured;
});
process.stdout.write(formatTable([['dim', 'rows', 'sample', 'algorithm', 'predicted', 'worst', 'mean'], ...lines]));
