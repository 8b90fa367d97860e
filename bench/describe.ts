// The benchmarks' reports as text.
import { formatTable } from '../support/table-text.js';
import { formatBytes } from '../support/memory.js';
import { KEY_SWITCH_LEVEL, type KernelsReport, type Timing } from './kernels.js';
import type { Llama128Report } from './llama128.js';
import type { Hardware } from './meter.js';
import type { Figures, Method, PaperReport, TableRow } from './paper.js';
import { METHOD_NAMES } from './plot.js';

export const time = (seconds: number): string =>
  seconds >= 0.1
    ? `${seconds.toFixed(seconds < 10 ? 2 : 1)} s`
    : seconds >= 1e-3
      ? `${(1e3 * seconds).toFixed(1)} ms`
      : `${(1e6 * seconds).toFixed(0)} µs`;
const bits = (value?: number): string => value?.toFixed(1) ?? '-';

export function heading(title: string, params: string, { cpu, cores, memoryBytes, node }: Hardware): string {
  const toy = params.startsWith('insecure') ? ' (TOY RING: these figures mean nothing)' : '';
  return `${title} at ${params}${toy}\n${cpu}, ${cores} cores, ${formatBytes(memoryBytes)}, Node ${node}\n`;
}

function deviceLines(counters: Readonly<Record<string, number>>): string[][] {
  if (counters.launches === undefined) return [];
  const [to, from] = [counters.bytesToDevice, counters.bytesToHost].map(formatBytes);
  return [
    ['last layer on the device', `${counters.launches} launches, ${formatBytes(counters.deviceBytesMoved)} moved`],
    ['', `${to} from the host, ${from} back`],
  ];
}

export function describeLlama128(report: Llama128Report): string {
  const { layers, layersInWorkload, runs } = report;
  const extent =
    layers === layersInWorkload ? `all ${layers} layers` : `SHORTENED to ${layers} of ${layersInWorkload} layers`;
  const peaks = [runs[0], runs.at(-2)!, runs.at(-1)!].map(({ counters }) => formatBytes(counters.peakBytes));
  const peers = Object.entries(report.peers).map(([name, peer]) => [
    `${name} ${peer.version}`,
    `${time(peer.layerSeconds)} a layer on one thread, ${bits(peer.worstBits)} bits: ${peer.ratio.toFixed(1)} times ours`,
  ]);
  return `${heading(`LLaMa-128, ${extent},`, report.params, report.hardware)}\n${formatTable([
    ['device', report.device],
    ['scores', `${report.scores}${report.causal ? ', causal' : ''}; ${runs[0].rows} rows of ${runs[0].dim} a layer`],
    ['a layer', `${time(report.layerSeconds)} of evaluation (median), ${runs[0].bootstraps} bootstraps`],
    ...Object.entries(report.stageSeconds).map(([stage, seconds]) => [`  ${stage}`, time(seconds)]),
    ['vocabulary', `${time(report.vocabularySeconds)} for ${runs.at(-1)!.dim} places`],
    ['evaluation in this run', `${time(report.evaluationSeconds)}, ${report.bootstraps} bootstraps`],
    [
      'accuracy',
      report.worstBits === undefined
        ? 'no result was checked'
        : `${bits(report.worstBits)} bits worst, ${bits(report.meanBits)} mean`,
    ],
    ["client's share", `${(100 * report.clientShare).toFixed(1)}% of a layer`],
    ['ciphertexts', `${formatBytes(report.bytesSent)} sent, ${formatBytes(report.bytesReceived)} received`],
    [
      'keys',
      `${formatBytes(report.keyBytes)}, ${report.keySeconds > 0 ? `made in ${time(report.keySeconds)}` : 'made before'}`,
    ],
    ["worker's peak", `${peaks[0]} after the first layer, ${peaks[1]} after the last, ${peaks[2]} with the vocabulary`],
    ['this process', `${formatBytes(report.peakResidentBytes)} resident at most`],
    ...deviceLines(runs.at(-2)!.counters),
    ...peers,
  ])}`;
}

export function describePaper(report: PaperReport): string {
  const table = (
    size: string,
    rows: readonly TableRow[],
    methods: Method[],
    cell: (figures: Figures) => string,
  ): string =>
    formatTable([
      [size, ...methods.map((method) => METHOD_NAMES[method])],
      ...rows.map((row) => [row.size, ...methods.map((method) => cell(row[method]!))]),
    ]);
  const full = ({ seconds, worstBits, meanBits }: Figures): string =>
    `${time(seconds)}, ${bits(worstBits)} / ${bits(meanBits)}`;
  const short = ({ seconds, worstBits }: Figures): string =>
    worstBits ? `${time(seconds)}, ${bits(worstBits)}` : `${seconds} s`;
  return [
    `${heading(`The paper's tables${report.complete ? '' : ', SHORTENED,'}`, report.params, report.hardware)}${report.device}\n`,
    'One ciphertext in [-256, 0]: evaluation time, worst / mean bits',
    table('dimension', report.dimensions, ['auto', 'a', 'paperA'], full),
    'Dimension 256 in [-128, 0]: evaluation time, worst bits',
    table('ciphertexts', report.ciphertexts, ['auto', 'a', 'b', 'hetal', 'paperA', 'paperB', 'paperHetal'], short),
    "The paper's times are from other hardware, and make no ratio with ours.\n",
  ].join('\n');
}

export function describeKernels({ params, hardware, slots, levelsLeft, backEnds, peers }: KernelsReport): string {
  const cell = ({ seconds, floorSeconds }: Timing): string => `${time(seconds)} (${time(floorSeconds)})`;
  const [ours] = backEnds;
  const own = (name: string, { seconds, worstBits }: Timing): (string | number)[] => [
    name,
    time(seconds),
    slots,
    bits(worstBits),
    levelsLeft,
  ];
  return [
    heading('Kernels', params, hardware),
    'Time, and in brackets the floor that NTTs and key bytes give',
    formatTable([
      ['back end', 'NTT', 'memory', `key switch at level ${KEY_SWITCH_LEVEL}`, 'bootstrap'],
      ...backEnds.map((b) => [
        b.device,
        time(b.nttSeconds),
        `${formatBytes(b.bytesPerSecond)}/s`,
        cell(b.keySwitch),
        cell(b.bootstrap),
      ]),
    ]),
    formatTable([
      ['bootstrap', 'time', 'slots', 'worst bits', 'levels left'],
      own('ciphermax, to a sine', ours.bootstrap),
      own('ciphermax, straightened', ours.refresh),
      ...Object.entries(peers).map(([name, p]) => [
        `${name} ${p.version}`,
        time(p.seconds),
        p.slots,
        bits(p.worstBits),
        p.levelsLeft,
      ]),
    ]),
  ].join('\n');
}
