import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { collectDefaultMetrics, Counter, exponentialBuckets, Gauge, Histogram, Registry } from 'prom-client';
import { CiphermaxError } from '../support/errors.js';
import { type Attempt, type JobOutcome, OUTCOMES } from './attempt.js';
import type { Connection } from './connection.js';

const LOOPBACK = '127.0.0.1';

export interface Metrics {
  readonly url: string;
  started(): void;
  ended(outcome: JobOutcome, seconds: number, traffic: Attempt['traffic']): void;
  close(): void;
}

/** Serves a worker's Prometheus metrics on the loopback address. Port 0 takes any free one. */
export async function serveMetrics(port: number, connection: Connection): Promise<Metrics> {
  const registry = new Registry();
  const about = (name: string, help: string): { name: string; help: string; registers: Registry[] } => ({
    name: `ciphermax_${name}`,
    help,
    registers: [registry],
  });
  const jobs = new Counter({ ...about('jobs_total', 'Jobs taken, by how they ended'), labelNames: ['outcome'] });
  const bytes = new Counter({ ...about('blob_bytes_total', 'Bytes read from Redis or made'), labelNames: ['kind'] });
  const buckets = exponentialBuckets(0.25, 2, 12);
  const duration = new Histogram({ ...about('job_seconds', 'From taking a job to storing its result'), buckets });
  const busy = new Gauge(about('busy', 'Whether a job is in hand'));
  const connected = new Gauge(about('redis_up', 'Whether Redis is connected'));
  for (const outcome of OUTCOMES) jobs.inc({ outcome }, 0);
  collectDefaultMetrics({ register: registry });

  const server = createServer(async (request, response) => {
    if (request.url?.split('?')[0] !== '/metrics') return void response.writeHead(404).end('See /metrics.\n');
    connected.set(Number(connection.downFor === undefined));
    response.writeHead(200, { 'Content-Type': registry.contentType }).end(await registry.metrics());
  });
  await once(server.listen(port, LOOPBACK), 'listening').catch(({ code }: NodeJS.ErrnoException) => {
    throw new CiphermaxError('BAD_ARGUMENT', `Cannot serve metrics on port ${port} (${code}). Choose another port.`);
  });
  return {
    url: `http://${LOOPBACK}:${(server.address() as AddressInfo).port}/metrics`,
    started: () => busy.set(1),
    ended(outcome, seconds, { inputBytes, keyBytes, resultBytes }) {
      busy.set(0);
      jobs.inc({ outcome });
      if (outcome === 'done') duration.observe(seconds);
      bytes.inc({ kind: 'input' }, inputBytes);
      bytes.inc({ kind: 'key' }, keyBytes);
      bytes.inc({ kind: 'result' }, resultBytes);
    },
    close: () => server.close().closeAllConnections(),
  };
}
