// The two tables of Cho, Hanrot, Kim, Park and Stehlé (CCS 2024), measured again beside their published figures.
import { setImmediate as breathe } from 'node:timers/promises';
import type { SoftmaxOptions, SoftmaxRequest } from '../attention/service/service.js';
import type { Algorithm } from '../attention/softmax/range.js';
import { checkMemory } from '../support/memory.js';
import { paramsNamed } from '../he/params.js';
import { paperRows } from './score-samples.js';
import { hetalBytes, runHetal } from './hetal.js';
import { interruptible } from './interruptible.js';
import { hardware, BenchMeter, type Hardware } from './meter.js';

export interface Figures {
  readonly seconds: number;
  readonly worstBits?: number;
  readonly meanBits?: number;
  readonly bootstraps?: number;
}

/** `paperA`, `paperB` and `paperHetal` are published, from one thread of an older Xeon with another library. */
export type Method = Algorithm | 'hetal' | 'paperA' | 'paperB' | 'paperHetal';
export type TableRow = { readonly size: number } & { [method in Method]?: Figures };

export interface PaperReport {
  readonly benchmark: 'paper';
  readonly complete: boolean;
  readonly params: string;
  readonly hardware: Hardware;
  readonly device: string;
  /** One ciphertext in [−256, 0]; the size is the dimension. */
  readonly dimensions: TableRow[];
  /** Dimension 256 in [−128, 0]; the size is the number of ciphertexts. */
  readonly ciphertexts: TableRow[];
}

const DIMENSIONS: readonly TableRow[] = [
  { size: 128, paperA: { seconds: 124, worstBits: 15.5, meanBits: 21.0 } },
  { size: 256, paperA: { seconds: 142, worstBits: 16.6, meanBits: 20.5 } },
  { size: 512, paperA: { seconds: 145, worstBits: 15.7, meanBits: 19.4 } },
  { size: 1024, paperA: { seconds: 182, worstBits: 15.3, meanBits: 18.8 } },
  { size: 32_768, paperA: { seconds: 254, worstBits: 12.8 } },
];

const CIPHERTEXTS: readonly TableRow[] = [
  [1, 130, 160, 388],
  [2, 142, 168, 395],
  [4, 169, 179, 455],
  [8, 228, 193, 605],
  [16, 357, 229, 932],
  [32, 617, 286, 1670],
  [64, 1080, 414, 3180],
].map(([size, a, b, hetal]) => ({
  size,
  paperA: { seconds: a },
  paperB: { seconds: b },
  paperHetal: { seconds: hetal },
}));

export const CIPHERTEXT_COUNTS: readonly number[] = CIPHERTEXTS.map(({ size }) => size);

export interface PaperOptions {
  /** The columns of the second table to measure. All by default. */
  readonly ciphertexts?: readonly number[];
  readonly onStep?: (what: string) => void;
}

export async function benchPaper(
  options: SoftmaxOptions,
  { ciphertexts: wanted, onStep }: PaperOptions,
): Promise<PaperReport> {
  const params = paramsNamed(options.params);
  const dimensions = DIMENSIONS.filter(({ size }) => size <= params.slots).map((row) => ({ ...row }));
  const ciphertexts = CIPHERTEXTS.filter(({ size }) => wanted?.includes(size) ?? true).map((row) => ({ ...row }));
  const table = (count: number, dim: number, width: number): SoftmaxRequest => {
    const rows = (count * params.slots) / dim;
    const range = [-width, 0] as const;
    return { rows, dim, range, scores: paperRows(rows, dim, range, dim + count) };
  };
  const mostBytes = Math.max(...ciphertexts.map(({ size }) => hetalBytes(params, table(size, 256, 128))));
  checkMemory('HETAL', mostBytes, 'leave out the large counts with --ciphertexts');
  let device = '';
  await BenchMeter.use(options, async (meter) => {
    const fill = async (row: TableRow, algorithm: Algorithm, request: SoftmaxRequest): Promise<void> => {
      const label = `${request.rows} rows of ${request.dim}, algorithm ${algorithm}`;
      const { seconds, worstBits, meanBits, bootstraps, ...run } = await meter.measure({
        ...request,
        algorithm,
        label,
      });
      row[algorithm] = { seconds: seconds.evaluate, worstBits, meanBits, bootstraps };
      device = run.device;
    };
    for (const row of dimensions)
      for (const name of ['auto', 'a'] as const) await fill(row, name, table(1, row.size, 256));
    for (const row of ciphertexts)
      for (const name of ['auto', 'a', 'b'] as const) await fill(row, name, table(row.size, 256, 128));
  });
  for (const row of ciphertexts) {
    onStep?.(`HETAL on ${row.size} ciphertexts`);
    await breathe();
    options.signal?.throwIfAborted();
    row.hetal = interruptible(() => runHetal({ params, threads: options.threads, ...table(row.size, 256, 128) }));
  }
  const complete = ciphertexts.length === CIPHERTEXTS.length && !params.insecure;
  return { benchmark: 'paper', complete, params: params.name, hardware: hardware(), device, dimensions, ciphertexts };
}
