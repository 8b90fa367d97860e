// What the parts of one gateway share.
import type { Logger } from 'pino';
import type { Params } from '../he/params.js';
import type { RemoteCalls } from '../jobs/remote-calls.js';
import type { Worker } from '../jobs/worker.js';
import type { MaskingFunctions } from './masking-thread.js';
import type { GatewayMetrics } from './metrics.js';
import type { OfferedModel } from './offered-model.js';
import type { UsageBook } from './usage.js';
import type { UserDirectory } from './users.js';

/** A worker in this process, or those behind a queue. */
export interface Workforce extends Worker {
  /** Those that can take the jobs of the model with this digest now. */
  countWorkers(model: string): Promise<number>;
  /** Aborted, with the cause, once it will never take another job. */
  readonly failure?: AbortSignal;
  /** See LocalWorker. */
  isStuck?(): boolean;
}

export interface Workplace {
  /** The data folder. */
  readonly data: string;
  readonly params: Params;
  /** By name. */
  readonly models: ReadonlyMap<string, OfferedModel>;
  readonly users: UserDirectory;
  readonly usage: UsageBook;
  readonly workforce: Workforce;
  readonly masking: RemoteCalls<MaskingFunctions>;
  /** For how long a call goes on with nobody asking after it. */
  readonly patienceMs: number;
  readonly log: Logger;
  readonly metrics: GatewayMetrics;
}
