import { Job, type JobJson, type MinimalQueue, Queue } from 'bullmq';
import { parseJson } from '../support/json.js';
import type { Connection } from './connection.js';
import { queueOf, type Ticket } from './protocol.js';

/** BullMQ throws on data that is not JSON, even after taking the job, which would then come round for ever. */
export const LenientJob = class extends Job {
  static override fromJSON<D, R, N extends string>(queue: MinimalQueue, stored: JobJson, id?: string): Job<D, R, N> {
    return Job.fromJSON(queue, parseJson(stored.data) === undefined ? { ...stored, data: 'null' } : stored, id);
  }
} as typeof Job;

/** BullMQ's queue on an open connection, which stays the caller's to close. */
export class JobQueue extends Queue<Ticket> {
  constructor({ redis }: Connection, { model, readOnly = false }: { model?: string; readOnly?: boolean } = {}) {
    // Nobody here reads BullMQ's event stream.
    const streams = { events: { maxLen: 100 } };
    const { name, prefix } = queueOf(model);
    super(name, { connection: redis, prefix, skipMetasUpdate: readOnly, streams });
    // These are the connection's errors again, and it keeps track of them.
    this.on('error', () => {});
  }

  protected override get Job(): typeof Job {
    return LenientJob;
  }
}
