import { isIP } from 'node:net';
import { Redis, type RedisOptions } from 'ioredis';
import { onAbort } from '../support/signals.js';
import { CiphermaxError } from '../support/errors.js';
import { followPrimary } from './failover.js';
import { printable, queueFailed } from './protocol.js';

const CONNECT_MS = 5000;
/** A server that owes an answer and says nothing for this long is taken for gone. */
const SILENCE_MS = 30_000;
const MAX_RETRY_DELAY_MS = 1000;
/** A socket that refuses a write this soon after it opened has not ended the outage before it. */
const RELAPSE_MS = 1000;

export interface RedisFacts {
  /** The URL without its user and password. */
  readonly address: string;
  readonly version: string;
  readonly usedBytes: number;
  /** Absent where Redis has no `maxmemory`. */
  readonly maxBytes?: number;
}

/** A connection that has worked once. From then on it reconnects for ever, and its commands wait meanwhile. */
export class Connection {
  readonly redis: Redis;
  private downSince?: number;
  private lastOutage?: { readonly from?: number; readonly to: number };
  private lastError: unknown = new Error('the connection closed');

  private constructor(
    options: RedisOptions,
    /** Safe to print. */
    readonly address: string,
    readOnly: boolean,
  ) {
    const redis = new Redis({ ...options, ...(!readOnly && followPrimary((error) => this.refused(error))) });
    this.redis = redis;
    redis.on('error', (error) => (this.lastError = error));
    redis.on('close', () => (this.downSince ??= performance.now()));
    redis.on('ready', () => {
      this.lastOutage = { from: this.downSince, to: performance.now() };
      this.downSince = undefined;
    });
  }

  /**
   * Fails within a few seconds, with the cause, unless Redis answers and is fit to hold a queue. A replica will do only
   * for a caller that writes nothing.
   */
  static async open(url: string, signal?: AbortSignal, { readOnly = false } = {}): Promise<Connection> {
    const { options, address } = parseUrl(url);
    signal?.throwIfAborted();
    const connection = new Connection(options, address, readOnly);
    const { redis } = connection;
    let giveUp!: (error: unknown) => void;
    const failure = new Promise<never>((_, reject) => (giveUp = reject));
    const timer = setTimeout(() => giveUp(new Error(`it did not answer in ${CONNECT_MS / 1000} s`)), CONNECT_MS);
    const unlisten = onAbort([signal], giveUp);
    // ioredis goes on after some errors, such as that of a database that does not exist.
    redis.on('error', giveUp);
    try {
      await Promise.race([failure, redis.connect().then(() => connection.facts())]);
      return connection;
    } catch (error) {
      connection.close();
      signal?.throwIfAborted();
      throw connection.explain(error);
    } finally {
      clearTimeout(timer);
      unlisten();
      redis.off('error', giveUp);
    }
  }

  /** For how many milliseconds Redis has been away; undefined while it is there. */
  get downFor(): number | undefined {
    return this.downSince === undefined ? undefined : performance.now() - this.downSince;
  }

  /** Why Redis is away. */
  outage(): CiphermaxError {
    return this.explain(this.lastError);
  }

  async facts(): Promise<RedisFacts> {
    const info = await this.redis.info();
    const field = (name: string): string | undefined => new RegExp(`^${name}:(\\S*)`, 'm').exec(info)?.[1];
    const policy = field('maxmemory_policy') ?? 'noeviction';
    if (policy !== 'noeviction') {
      const cause = `Redis at ${this.address} may drop queued jobs, as its maxmemory-policy is ${printable(policy)}`;
      throw queueFailed(`${cause}. Set it to noeviction.`);
    }
    if (field('cluster_enabled') === '1') {
      throw queueFailed(`Redis at ${this.address} is a cluster node. Use a standalone server.`);
    }
    return {
      address: this.address,
      version: printable(field('redis_version') ?? 'unknown'),
      usedBytes: Number(field('used_memory') ?? 0),
      maxBytes: Number(field('maxmemory')) || undefined,
    };
  }

  /** An error of ioredis can carry the command that failed, password and all, so only its message goes on. */
  explain(error: unknown): CiphermaxError {
    if (error instanceof CiphermaxError) return error;
    const { password } = this.redis.options;
    const text = messageOf(error);
    const at = `Redis at ${this.address}`;
    if (isRedisFull(error)) {
      return queueFailed(`${at} is out of memory. Raise its maxmemory, or run fewer jobs or key sets at a time.`);
    }
    if (/(^|-)(READONLY|MASTERDOWN) /.test(text)) {
      return queueFailed(`${at} is a read-only replica. Use an address that always leads to the primary.`);
    }
    if (/^ERR unknown command .?info\b|^NOPERM.*'info'/i.test(text)) {
      return queueFailed(
        `${at} has the INFO command disabled, and the queue needs it to check the server's version, role and ` +
          'eviction policy. Remove any `rename-command INFO` from its configuration, and give the user `+info`.',
      );
    }
    if (/^WRONGPASS/.test(text))
      return queueFailed(`${at} refused the user name or password. Check the URL and CIPHERMAX_REDIS_PASSWORD.`);
    if (/^NOAUTH/.test(text)) {
      return queueFailed(`${at} wants a password. Set CIPHERMAX_REDIS_PASSWORD.`);
    }
    const cause = printable(password ? text.replaceAll(password, '***') : text).replace(/\.$/, '');
    if (isDenied(error)) {
      return queueFailed(`${at} denied a command: ${cause}. Give the user the ACL of docs/workers.md.`);
    }
    const remedy = /certificate/i.test(text)
      ? 'Check the host name, and name a private authority in NODE_EXTRA_CA_CERTS.'
      : 'Check the URL, that the server runs, and whether it wants TLS (rediss://).';
    return queueFailed(`Cannot use ${at}: ${cause}. ${remedy}`);
  }

  close(): void {
    this.redis.disconnect();
  }

  /** Hears of a refusal on this connection, or on BullMQ's copy of it. That socket is about to close. */
  private refused(error: Error): void {
    const { redis, lastOutage } = this;
    redis.emit('error', error);
    if (redis.status !== 'ready') return;
    // Otherwise a server that calls itself a primary and takes no write would keep a client waiting for ever.
    if (lastOutage && performance.now() - lastOutage.to < RELAPSE_MS) this.downSince ??= lastOutage.from;
    redis.disconnect(true);
  }
}

/** Connects, reports what it finds and disconnects. Throws QUEUE_FAILED, with the cause, if no queue could run there. */
export async function probeRedis(url: string): Promise<RedisFacts> {
  const connection = await Connection.open(url);
  return connection.facts().finally(() => connection.close());
}

export function isRedisFull(error: unknown): boolean {
  return /\bOOM command/.test(messageOf(error));
}

function isDenied(error: unknown): boolean {
  return /^NOPERM|user executing the script/.test(messageOf(error));
}

/** A failed transaction, and a host with several addresses, each wrap the errors that say something. */
function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const { previousErrors, errors } = error as { previousErrors?: Error[]; errors?: Error[] };
  return ((previousErrors ?? errors)?.[0] ?? error).message;
}

function parseUrl(text: string): { options: RedisOptions; address: string } {
  // The value can hold a password, so it is not shown.
  const refusal = new CiphermaxError(
    'BAD_ARGUMENT',
    'Expected the Redis URL as redis[s]://[user:password@]host[:port][/database]. ' +
      'Percent-encode any of @ / ? # % in the password.',
  );
  if (typeof text !== 'string' || !URL.canParse(text)) throw refusal;
  const url = new URL(text);
  if (!/^rediss?:$/.test(url.protocol) || !url.hostname || !/^\/?\d{0,4}$/.test(url.pathname + url.search + url.hash)) {
    throw refusal;
  }
  const decode = (part: string): string | undefined => {
    try {
      return decodeURIComponent(part) || undefined;
    } catch {
      throw refusal;
    }
  };
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const port = Number(url.port || 6379);
  const db = Number(url.pathname.slice(1));
  const options: RedisOptions = {
    host,
    port,
    db,
    username: decode(url.username),
    password: decode(url.password) ?? (process.env.CIPHERMAX_REDIS_PASSWORD || undefined),
    tls: url.protocol === 'rediss:' ? { servername: isIP(host) ? undefined : host } : undefined,
    protocol: 2,
    lazyConnect: true,
    disableClientInfo: true,
    connectTimeout: CONNECT_MS,
    disconnectTimeout: 100,
    socketTimeout: SILENCE_MS,
    maxRetriesPerRequest: null,
    retryStrategy: (times) => Math.min(100 * times, MAX_RETRY_DELAY_MS),
  };
  return { options, address: `${url.protocol}//${url.hostname}:${port}${db ? `/${db}` : ''}` };
}
