// The softmax as a caller sees it: plan, make the keys that are lacking, encrypt, hand to a worker, decrypt.
import { randomUUID } from 'node:crypto';
import type { Keyring } from '../../he/keys/keyring.js';
import { answering } from '../../jobs/envelope.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { closedError } from '../../support/errors.js';
import { warn } from '../../support/progress.js';
import type { Listeners } from '../../support/progress.js';
import { loadResult } from '../softmax/job-format.js';
import { decryptRows, encryptPart } from './client.js';
import { keysOf, targetsOf } from './needs.js';
import { accuracyWarning, partsOf, type Part, type Request } from './request.js';
import { blameOnWorker } from './results.js';
import { linkSignals } from '../../support/signals.js';
import type { JobReport, SoftmaxResult, SoftmaxService } from './service.js';
import type { JobProgress, Worker } from '../../jobs/worker.js';

export interface ServiceOptions extends Listeners {
  /** How many jobs of one request may be under way. Each holds its ciphertexts in memory. */
  readonly jobsAtOnce: number;
}

export class EncryptedService implements SoftmaxService {
  readonly simulated = false;
  private readonly closed = new AbortController();
  private readonly calls = new Set<Promise<unknown>>();

  constructor(
    private readonly keyring: Keyring,
    private readonly worker: Worker,
    private readonly options: ServiceOptions,
  ) {}

  run(request: Request): Promise<SoftmaxResult> {
    const sources = [this.closed.signal, this.options.signal, request.signal];
    const call = linkSignals(sources, (stop) => this.runParts({ ...request, signal: stop.signal }, stop));
    const settled: Promise<unknown> = call.catch(() => undefined).then(() => this.calls.delete(settled));
    this.calls.add(settled);
    return call;
  }

  async close(): Promise<void> {
    if (this.closed.signal.aborted) return;
    this.closed.abort(closedError());
    await Promise.all(this.calls);
    this.keyring.close();
    await this.worker.close();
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
    await keyring.addKeys(keysOf(keyring.owner.params, parts), { onFraction, signal });

    const probabilities = new Float64Array(request.scores.length);
    const reports: JobReport[] = [];
    let [bootstraps, fraction] = [0, 0];
    const waiting = parts.values();
    const work = async (): Promise<void> => {
      for (const part of waiting) {
        let done = 0;
        const [rows, report] = await this.runPart(request, part, (progress) => {
          fraction += (Math.max(0, progress.fraction - done) * part.layout.rows) / request.rows;
          done = Math.max(done, progress.fraction);
          onProgress?.({ ...progress, status: 'softmax', label, fraction: Math.min(1, fraction) });
        }).catch(blameOnWorker);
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
    part: Part,
    onProgress: (progress: JobProgress) => void,
  ): Promise<[Float64Array, JobReport & { bootstraps: number }]> {
    const { keyring, worker } = this;
    const { signal } = request;
    const tag = randomUUID();
    const start = performance.now();
    const job = await encryptPart(keyring, request, part, tag);
    const [jobBytes, sent] = [job.length, performance.now()];
    const keys = offerKeys(keyring.folder, keyring.owner, keysOf(keyring.owner.params, [part]));
    const bytes = await worker.evaluate({ job, ...keys, onProgress, signal });

    const received = performance.now();
    const result = answering(tag, loadResult(bytes));
    const expected = { targets: targetsOf(keyring.owner.params, [part]), bits: request.bits, signal };
    const rows = await decryptRows(keyring, { ...result, layout: part.layout }, expected);
    const { report } = result;
    const client = { encrypt: (sent - start) / 1000, decrypt: (performance.now() - received) / 1000 };
    const counters = { ...report.counters, jobBytes, resultBytes: bytes.length };
    return [rows, { ...report, seconds: { ...report.seconds, ...client }, counters }];
  }
}
