import { Queue } from 'bullmq';
import type { Connection } from './connection.js';
import { PREFIX, QUEUE_NAME, type Ticket } from './protocol.js';

/** BullMQ's queue on an open connection, which stays the caller's to close. */
export function jobQueue({ redis }: Connection, { readOnly = false } = {}): Queue<Ticket> {
  const queue = new Queue<Ticket>(QUEUE_NAME, {
    connection: redis,
    prefix: PREFIX,
    skipMetasUpdate: readOnly,
    // Nobody here reads BullMQ's event stream.
    streams: { events: { maxLen: 100 } },
  });
  // These are the connection's errors again, and it keeps track of them.
  return queue.on('error', () => {});
}
