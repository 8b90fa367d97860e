// A gateway's life: it opens its models, listens, keeps house, and drains.
import { once } from 'node:events';
import { mkdir } from 'node:fs/promises';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Fastify, { type FastifyInstance } from 'fastify';
import type { Logger } from 'pino';
import { z } from 'zod';
import type { Params } from '../he/params.js';
import { RemoteCalls } from '../jobs/remote-calls.js';
import type { ServedModel } from '../models/files/served.js';
import { CiphermaxError } from '../support/errors.js';
import { explainPathError } from '../support/file-errors.js';
import { linkSignals } from '../support/signals.js';
import { type App, createApp, type Tls } from './app.js';
import { UserCalls } from './calls.js';
import { namesIn } from './data-folder.js';
import { removeUnusedKeys } from './key-sets.js';
import { GatewayMetrics } from './metrics.js';
import { offeredName, type OfferedModel, offerModel } from './offered-model.js';
import { addCallRoutes, addKeyRoutes, addModelRoutes } from './routes.js';
import { UsageBook } from './usage.js';
import type { UserDirectory } from './users.js';
import type { Workforce, Workplace } from './workplace.js';

/** Port 0 takes any free one. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

export interface GatewaySettings extends Pick<Workplace, 'data' | 'patienceMs'> {
  readonly users: UserDirectory;
  readonly models: readonly ServedModel[];
  readonly params: Params;
  readonly address: Address;
  readonly metricsAddress?: Address;
  readonly tls?: Tls;
  /** For how long calls may go on after `signal`, before they are left to another gateway. */
  readonly graceMs: number;
  readonly log: Logger;
  readonly signal: AbortSignal;
}

const ROLL_CALL_MS = 1000;
const SWEEP_MS = 60_000;
/** After the last call of a draining gateway has ended, for its user to fetch the output. */
const LINGER_MS = 1500;

/** Serves until `signal` is aborted or the workforce fails. That stays the caller's to close. */
export async function serveGateway(workforce: Workforce, options: GatewaySettings): Promise<void> {
  const { data, params, users, patienceMs, log, signal } = options;
  const models = new Map<string, OfferedModel>();
  const masking: Workplace['masking'] = new RemoteCalls(new URL('./masking-thread.js', import.meta.url), params.name);
  try {
    await mkdir(data, { recursive: true, mode: 0o700 }).catch((error: unknown) => {
      throw explainPathError(error, 'write', data, 'name another folder with --data');
    });
    for (const model of options.models) {
      const name = offeredName(model);
      if (models.has(name)) throw new CiphermaxError('BAD_ARGUMENT', `Two models are named ${name}. Rename a folder.`);
      models.set(name, await offerModel(data, params, model, signal));
      log.info({ model: name, digest: model.digest }, 'serving model');
    }
    const parts = { usage: new UsageBook(data), metrics: new GatewayMetrics() };
    await serve({ data, params, models, users, workforce, masking, patienceMs, log, ...parts }, options);
  } finally {
    await Promise.all([masking.close(), ...[...models.values()].map(({ engine }) => engine.close())]);
  }
}

async function serve(place: Workplace, options: GatewaySettings): Promise<void> {
  const { log, workforce } = place;
  const calls = new UserCalls(place);
  const workers = new Map<string, number>();
  const isReady = (): boolean => !calls.draining && [...place.models.keys()].every((name) => workers.get(name));
  const app = await createApp(place, options.tls);
  addProbes(app, isReady);
  addModelRoutes(app, place);
  addKeyRoutes(app, place, calls);
  addCallRoutes(app, place, calls);
  const metrics = options.metricsAddress && metricsApp(place, calls, isReady);

  const rollCall = async (): Promise<void> => {
    for (const [name, { listing, turns }] of place.models) {
      // A Redis that has just gone would keep this waiting.
      const late = sleep(ROLL_CALL_MS, 0, { ref: false });
      workers.set(name, await Promise.race([workforce.countWorkers(listing.digest), late]));
      turns.resize(workers.get(name)!);
    }
  };
  const sweep = async (): Promise<void> => {
    for (const user of namesIn(join(place.data, 'users'))) {
      calls.removeExpired(user);
      removeUnusedKeys(place.data, user);
      await sleep(0);
    }
  };
  const complain = (error: unknown): void => log.warn({ error: (error as Error).message }, 'housekeeping failed');
  const timers = [
    setInterval(() => void rollCall().catch(complain), ROLL_CALL_MS),
    setInterval(() => void sweep().catch(complain), SWEEP_MS),
  ];
  try {
    await Promise.all([rollCall(), sweep()]);
    if (metrics)
      log.info({ url: `${await listen(metrics, options.metricsAddress!, 'http')}/metrics` }, 'serving metrics');
    log.info({ url: await listen(app, options.address, options.tls ? 'https' : 'http') }, 'ready');
    await linkSignals(
      [options.signal, workforce.failure],
      async ({ signal }) => signal.aborted || once(signal, 'abort'),
    );
    log.info({ calls: calls.running }, 'stopping');
    const wasBusy = calls.running > 0;
    await calls.drain(options.graceMs);
    if (wasBusy) await sleep(LINGER_MS);
    workforce.failure?.throwIfAborted();
  } finally {
    timers.forEach(clearInterval);
    await Promise.all([app.close(), metrics?.close()]);
    log.info('stopped');
  }
}

function addProbes(app: App, isReady: () => boolean): void {
  const config = { open: true };
  const answer = z.object({ ok: z.boolean() });
  const alive = { summary: 'Whether the process answers', response: { 200: answer } };
  const ready = {
    summary: 'Whether it takes calls, and each model has a worker',
    response: { 200: answer, 503: answer },
  };
  app.get('/healthz', { config, schema: alive }, () => ({ ok: true }));
  app.get('/readyz', { config, schema: ready }, async (_, reply) =>
    reply.code(isReady() ? 200 : 503).send({ ok: isReady() }),
  );
}

function metricsApp({ metrics, models }: Workplace, calls: UserCalls, isReady: () => boolean): FastifyInstance {
  const waiting = (): number => [...models.values()].reduce((total, { turns }) => total + turns.waiting, 0);
  metrics.watch('calls_running', 'Calls that this gateway has taken up', () => calls.running);
  metrics.watch('jobs_waiting', 'Jobs that wait for their turn', waiting);
  metrics.watch('ready', 'Whether /readyz says so', () => Number(isReady()));
  metrics.watchProcess();
  const { registry } = metrics;
  const app = Fastify({ forceCloseConnections: true });
  return app.get('/metrics', async (_, reply) => reply.type(registry.contentType).send(await registry.metrics()));
}

/** Returns the URL. */
async function listen(app: Pick<App, 'listen' | 'server'>, { host, port }: Address, scheme: string): Promise<string> {
  await app.listen({ host, port }).catch(({ code }: NodeJS.ErrnoException) => {
    throw new CiphermaxError('BAD_ARGUMENT', `Cannot listen on ${host}, port ${port} (${code}). Choose another.`);
  });
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${(app.server.address() as AddressInfo).port}`;
}
