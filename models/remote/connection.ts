// A user's requests to a gateway. The token goes to one origin, and every answer is checked for its size and its form.
import { createHash } from 'node:crypto';
import { isIPv4 } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { z } from 'zod';
import { blameOnWorker } from '../../jobs/blame.js';
import { CiphermaxError, type ErrorCode } from '../../support/errors.js';
import { parseJson } from '../../support/json.js';
import type { Listeners } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import { BYTES_TYPE, errorSchema, type RemoteFailure } from './protocol.js';

export interface GatewayOptions {
  /** The URL of a gateway, whose workers then run the model. It takes HTTPS, except on this machine. */
  readonly server?: string;
  /** From the gateway's owner; by default CIPHERMAX_TOKEN. */
  readonly token?: string;
}

export interface GatewayRequest extends Listeners {
  readonly method?: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  readonly path: string;
  /** Bytes, or a value for JSON. */
  readonly body?: object;
  readonly headers?: Readonly<Record<string, string>>;
  /** Of the answer. */
  readonly maxBytes?: number;
  /** After this long a try counts as a lost connection. */
  readonly timeoutMs?: number;
  /** Neither repeats it nor waits for a turn. */
  readonly once?: boolean;
  /** Called at a limit. True if it has made room, so that there is no need to wait. */
  readonly beforeWaiting?: () => Promise<boolean>;
}

interface Answer {
  readonly status: number;
  readonly body: Buffer;
  readonly retrySeconds: number;
}

const MAX_JSON_BYTES = 2 ** 23;
const MAX_ERROR_BYTES = 2 ** 16;
/** How long a gateway that has answered before may be away, as for a restart. */
const OUTAGE_MS = 120_000;
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 5000;
/** A limit that lasts longer is the caller's to wait for. */
const LONGEST_TURN_SECONDS = 120;
const PASSING_STATUSES = [502, 503, 504];

const CODES: readonly ErrorCode[] = [
  ...(['UNAUTHORIZED', 'NOT_FOUND', 'CONFLICT', 'OVER_LIMIT', 'UNAVAILABLE', 'BAD_ARGUMENT', 'BAD_FILE'] as const),
  ...(['WRONG_KEY', 'MISSING_KEY', 'TOO_LARGE', 'CANNOT_PLAN', 'UNSUPPORTED_MODEL', 'UNKNOWN_VERSION'] as const),
  ...(['OUT_OF_MEMORY', 'OUT_OF_DISK', 'DEVICE_FAILED'] as const),
];

export const hasCode = (error: unknown, ...codes: ErrorCode[]): error is CiphermaxError =>
  error instanceof CiphermaxError && codes.includes(error.code);

export const isLoopback = (hostname: string): boolean =>
  hostname === 'localhost' || hostname === '[::1]' || (isIPv4(hostname) && hostname.startsWith('127.'));

/** Neither a URL nor a token is shown, since either may hold a secret. */
function parseServer(server: unknown): URL {
  const url = typeof server === 'string' && URL.canParse(server) ? new URL(server) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password || url.search || url.hash) {
    const expected = 'a URL such as https://example.org:8080, without a password or a query';
    throw new CiphermaxError('BAD_ARGUMENT', `Expected the server to be ${expected}.`);
  }
  if (url.protocol === 'https:' || isLoopback(url.hostname)) return url;
  const cause = `Plain HTTP would show your token to anyone on the way to ${url.host}`;
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Use https://, or a tunnel to localhost.`);
}

function parseToken(token: unknown = process.env.CIPHERMAX_TOKEN): string {
  const trimmed = typeof token === 'string' ? token.trim() : '';
  if (/^[!-~]+$/.test(trimmed)) return trimmed;
  const cause = token ? 'The token is not one word of ASCII' : 'A gateway takes a token';
  throw new CiphermaxError('UNAUTHORIZED', `${cause}. Set CIPHERMAX_TOKEN (or \`token\`) to one from its owner.`);
}

export class Gateway {
  readonly origin: string;
  /** Stands for the origin in paths. */
  readonly folderName: string;
  private readonly base: string;
  readonly #token: string;
  private hasAnswered = false;

  constructor({ server, token }: GatewayOptions) {
    const { origin, hostname, pathname } = parseServer(server);
    const hash = createHash('sha256').update(origin).digest('hex').slice(0, 16);
    this.origin = origin;
    this.folderName = `${hostname.replace(/[^\w.-]/g, '').slice(0, 60)}-${hash}`;
    // Users of OpenAI's clients are used to a URL that ends in /v1.
    this.base = origin + pathname.replace(/(\/v1)?\/*$/, '');
    this.#token = parseToken(token);
  }

  async json<T>(schema: z.ZodType<T>, request: GatewayRequest): Promise<T> {
    const { data } = schema.safeParse(parseJson(String(await this.send(request))));
    return data ?? this.fault('gave an answer of another form than a ciphermax gateway does');
  }

  /** The body of the answer. It outlasts an outage, and waits for the user's turn. */
  async send(request: GatewayRequest): Promise<Buffer> {
    const { once, signal, onProgress } = request;
    let absentMs = 0;
    for (;;) {
      const answer = await this.attempt(request);
      const isLost = answer instanceof Error;
      if (!isLost && answer.status < 300) return answer.body;
      if (!isLost && answer.status === 429 && (await request.beforeWaiting?.())) continue;
      const failure = isLost ? answer : this.refusal(answer);
      const isOutage = isLost || PASSING_STATUSES.includes(answer.status);
      const turnSeconds = !isLost && answer.status === 429 ? answer.retrySeconds : 0;
      const passes = isOutage
        ? this.hasAnswered && absentMs < OUTAGE_MS
        : turnSeconds > 0 && turnSeconds <= LONGEST_TURN_SECONDS;
      if (once || !passes) blameOnWorker(failure);
      const pauseMs = Math.min(LONGEST_PAUSE_MS, isOutage ? FIRST_PAUSE_MS + absentMs / 2 : 1000 * turnSeconds);
      absentMs = isOutage ? absentMs + pauseMs : 0;
      onProgress?.({ status: 'waiting', message: isOutage ? `waiting for ${this.origin}` : failure.message });
      await sleep(pauseMs, undefined, { signal }).catch(() => signal?.throwIfAborted());
    }
  }

  /** The gateway's words go to a terminal, so they lose their control characters. */
  failure({ code, message }: RemoteFailure): CiphermaxError {
    const words = message.replaceAll(this.#token, '…').replace(/\p{C}/gu, ' ');
    return new CiphermaxError(CODES.find((known) => known === code) ?? 'QUEUE_FAILED', `${this.origin}: ${words}`);
  }

  /** For what no gateway of this release does. `deed` follows its name. */
  fault(deed: string): never {
    throw new CiphermaxError('BAD_RESULT', `${this.origin} ${deed}. Check the URL, or tell the gateway's owner.`);
  }

  private attempt(request: GatewayRequest): Promise<Answer | CiphermaxError> {
    const { method, path, body, headers, maxBytes = MAX_JSON_BYTES, timeoutMs, signal } = request;
    const isBytes = body instanceof Uint8Array;
    const type = body && { 'content-type': isBytes ? BYTES_TYPE : 'application/json' };
    return linkSignals([signal], async (stop) => {
      const timer = timeoutMs && setTimeout(() => stop.abort(new Error('no answer')), timeoutMs);
      try {
        const response = await fetch(this.base + path, {
          method,
          headers: { ...headers, ...type, authorization: `Bearer ${this.#token}` },
          body: isBytes ? (body as Uint8Array<ArrayBuffer>) : JSON.stringify(body),
          redirect: 'manual',
          signal: stop.signal,
        });
        const { ok, status } = response;
        this.hasAnswered ||= ok;
        const received = await this.read(response, ok ? maxBytes : MAX_ERROR_BYTES);
        return { status, body: received, retrySeconds: Number(response.headers.get('retry-after')) };
      } catch (error) {
        signal?.throwIfAborted();
        if (error instanceof CiphermaxError) throw error;
        return this.unreachable(error as Error);
      } finally {
        clearTimeout(timer);
      }
    });
  }

  private async read({ body }: Response, maxBytes: number): Promise<Buffer> {
    const chunks: Uint8Array[] = [];
    let size = 0;
    for await (const chunk of body ?? []) {
      size += chunk.length;
      if (size > maxBytes) this.fault('sent more than was asked for');
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }

  private refusal({ status, body }: Answer): CiphermaxError {
    const { data } = errorSchema.safeParse(parseJson(String(body)));
    if (data) return this.failure(data.error);
    const isRedirect = status < 400;
    const remedy = isRedirect
      ? 'The token follows no redirect, so give the final URL'
      : "Check that it is a gateway's URL";
    return new CiphermaxError('UNAVAILABLE', `${this.origin} answers with the status ${status}. ${remedy}.`);
  }

  private unreachable(error: Error): CiphermaxError {
    const { code, message } = (error.cause ?? error) as NodeJS.ErrnoException;
    const remedy = /CERT|SIGNATURE/.test(code ?? '')
      ? 'If its owner gave you a certificate, name that file in NODE_EXTRA_CA_CERTS'
      : 'Check the URL, and that the gateway runs';
    return new CiphermaxError('UNAVAILABLE', `Cannot reach ${this.origin} (${code ?? message}). ${remedy}.`);
  }
}
