// Runs softmaxes on real ciphertexts, and records what each cost and how right it was.
import { readdirSync, statSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { join } from 'node:path';
import { GAUGES } from '../jobs/runner.js';
import { measureAccuracy, plainSoftmax, type RowAccuracy } from '../attention/softmax/reference.js';
import type { SoftmaxOptions, SoftmaxRequest, SoftmaxService } from '../attention/service/service.js';
import { cacheFolder } from '../support/paths.js';
import { withTemporaryFolder } from '../support/temporary.js';
import { openSoftmaxService } from '../service.js';
import type { Progress } from '../support/progress.js';

export interface Measurement extends RowAccuracy {
  readonly rows: number;
  readonly dim: number;
  readonly device: string;
  readonly bootstraps: number;
  /** By stage, as in a job's report, with `wall` for the whole call. */
  readonly seconds: Readonly<Record<string, number>>;
  readonly counters: Readonly<Record<string, number>>;
}

export interface Hardware {
  readonly cpu: string;
  readonly cores: number;
  readonly memoryBytes: number;
  readonly node: string;
}

export function hardware(): Hardware {
  return {
    cpu: cpus()[0]?.model ?? 'unknown',
    cores: availableParallelism(),
    memoryBytes: totalmem(),
    node: process.version,
  };
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function totals(records: readonly Readonly<Record<string, number>>[]): Record<string, number> {
  const sums: Record<string, number> = {};
  for (const [name, value] of records.flatMap((record) => Object.entries(record))) {
    sums[name] = GAUGES.includes(name) ? Math.max(sums[name] ?? 0, value) : (sums[name] ?? 0) + value;
  }
  return sums;
}

/** The evaluation keys in the folder, which is what a worker is sent. */
export function keyFolderBytes(folder: string): number {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  const keys = names.filter((name) => /evaluation.*\.key$/.test(name));
  return keys.reduce((bytes, name) => bytes + statSync(join(folder, name)).size, 0);
}

export class BenchMeter {
  /** The time spent on making keys. */
  keySeconds = 0;
  private service!: SoftmaxService;
  private keysSince?: number;

  private constructor(private readonly folder: string) {}

  /** Without a key folder it makes all keys afresh, in one that it removes. */
  static async use<T>(options: SoftmaxOptions, body: (meter: BenchMeter) => Promise<T>): Promise<T> {
    const { keys } = options;
    if (keys === undefined)
      return withTemporaryFolder(cacheFolder(), (keys) => BenchMeter.use({ ...options, keys }, body));
    const meter = new BenchMeter(keys);
    const onProgress = (progress: Progress): void => {
      if (progress.status === 'keys') meter.timeKeys(progress.fraction);
      options.onProgress?.(progress);
    };
    meter.service = await openSoftmaxService({ ...options, mergeWait: 0, onProgress });
    return body(meter).finally(() => meter.service.close());
  }

  get keyBytes(): number {
    return keyFolderBytes(this.folder);
  }

  async measure(request: SoftmaxRequest): Promise<Measurement> {
    const { scores, rows, dim } = request;
    const start = performance.now();
    const { probabilities, bootstraps, reports = [] } = await this.service.run(request);
    const wall = (performance.now() - start) / 1000;
    return {
      ...{ rows, dim, bootstraps, device: reports[0].device },
      ...measureAccuracy(probabilities, plainSoftmax(scores, dim), dim),
      seconds: { ...totals(reports.map(({ seconds }) => seconds)), wall },
      counters: totals(reports.map(({ counters }) => counters)),
    };
  }

  private timeKeys(fraction: number): void {
    const now = performance.now();
    this.keySeconds += (now - (this.keysSince ?? now)) / 1000;
    this.keysSince = fraction < 1 ? now : undefined;
  }
}
