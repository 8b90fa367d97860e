// The softmax as a caller sees it: plan, make the keys that are lacking, encrypt, hand to a worker, decrypt.
import type { Target } from '../../he/evaluator.js';
import type { Keyring } from '../../he/keys/keyring.js';
import { submitJob, type CheckedResult } from '../../jobs/submit.js';
import type { JobProgress, Worker } from '../../jobs/worker.js';
import { Calls } from '../../support/calls.js';
import { warn, type Listeners } from '../../support/progress.js';
import { envelopeOf } from '../softmax/job-format.js';
import { ciphertextCount } from '../softmax/packing.js';
import { decryptCheckedRows, decryptUncheckedRows, encryptedJob } from './client.js';
import { keysOfParts, targetsOf } from './needs.js';
import { accuracyWarning, partsOf, type RequestPart, type Request } from './request.js';
import type { JobReport, SoftmaxResult, SoftmaxService } from './service.js';

export interface ServiceOptions extends Listeners {
  /** How many jobs of one request may be under way. Each holds its ciphertexts in memory. */
  readonly jobsAtOnce: number;
  /** The worker is the benchmarks' own, on a device that computes nothing. */
  readonly idle?: boolean;
}

export class EncryptedService implements SoftmaxService {
  readonly simulated = false;
  private readonly calls = new Calls();

  constructor(
    private readonly keyring: Keyring,
    private readonly worker: Worker,
    private readonly options: ServiceOptions,
  ) {}

  run(request: Request): Promise<SoftmaxResult> {
    const signals = [this.options.signal, request.signal];
    return this.calls.run(signals, (stop) => this.runParts({ ...request, signal: stop.signal }, stop));
  }

  close(): Promise<void> {
    return this.calls.close(async () => {
      this.keyring.close();
      await this.worker.close();
    });
  }

  private async runParts(request: Request, stop: AbortController): Promise<SoftmaxResult> {
    const { keyring } = this;
    const { onProgress, jobsAtOnce } = this.options;
    const { signal, label, dim } = request;
    signal?.throwIfAborted();
    const parts = await partsOf(keyring.owner.params, request);
    const message = accuracyWarning(request, parts);
    if (message) warn(message, onProgress);
    const onFraction = (fraction: number): void => onProgress?.({ status: 'keys', fraction });
    await keyring.addKeys(keysOfParts(keyring.owner.params, parts), { onFraction, signal });

    const probabilities = new Float64Array(request.scores.length);
    const reports: JobReport[] = [];
    let bootstraps = 0;
    let fraction = 0;
    const waiting = parts.values();
    const work = async (): Promise<void> => {
      for (const part of waiting) {
        let done = 0;
        const [rows, report] = await this.runPart(request, part, (progress) => {
          fraction += (Math.max(0, progress.fraction - done) * part.layout.rows) / request.rows;
          done = Math.max(done, progress.fraction);
          onProgress?.({ ...progress, status: 'softmax', label, fraction: Math.min(1, fraction) });
        });
        probabilities.set(rows, part.firstRow * dim);
        bootstraps += report.bootstraps;
        reports.push(report);
      }
    };
    // One failure stops the other jobs, and they end before it is reported.
    await Promise.all(Array.from({ length: jobsAtOnce }, () => work().catch((error) => stop.abort(error))));
    stop.signal.throwIfAborted();
    return { probabilities, bootstraps, reports };
  }

  private async runPart(
    request: Request,
    part: RequestPart,
    onProgress: (progress: JobProgress) => void,
  ): Promise<[Float64Array, JobReport & { bootstraps: number }]> {
    const { keyring, worker } = this;
    const { params } = keyring.owner;
    const { signal } = request;
    const { layout } = part;
    const keys = keysOfParts(params, [part]);
    const expected = Array<Target[]>(ciphertextCount(params.slots, layout)).fill(targetsOf(params, [part]));
    const start = performance.now();
    let sent = start;
    const submit = async (): Promise<CheckedResult> => {
      const job = envelopeOf(await encryptedJob(keyring, request, part));
      sent = performance.now();
      return submitJob(worker, keyring.folder, { job, keys, expected, onProgress, signal });
    };
    const { ciphertexts, report, jobBytes, resultBytes } = await submit();

    const received = performance.now();
    const decrypt = this.options.idle ? decryptUncheckedRows : decryptCheckedRows;
    const rows = await decrypt(keyring, { layout, ciphertexts }, request);
    const client = { encrypt: (sent - start) / 1000, decrypt: (performance.now() - received) / 1000 };
    const counters = { ...report.counters, jobBytes, resultBytes };
    return [rows, { ...report, seconds: { ...report.seconds, ...client }, counters }];
  }
}
