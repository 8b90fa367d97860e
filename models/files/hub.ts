// Asks a hub for one model's files with plain GETs, which is all that a mirror has to serve.
import { setTimeout as sleep } from 'node:timers/promises';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { hubAddress, isHuggingFace, tokenFor } from './hub-settings.js';

/** The first six are the settings of the same names in the `env` of transformers.js. */
export interface HubOptions {
  readonly allowLocalModels?: boolean;
  readonly localModelPath?: string;
  readonly allowRemoteModels?: boolean;
  readonly remoteHost: string;
  readonly remotePathTemplate?: string;
  readonly fetch?: typeof fetch;
  readonly revision?: string;
  readonly subfolder?: string;
  /** For this host, in place of the user's own. False sends none. */
  readonly token?: string | false;
  readonly signal?: AbortSignal;
  /** `total` is undefined until the end if the server does not give it. */
  readonly onBytes?: (file: string, loaded: number, total?: number) => void;
  readonly onWait?: (message: string) => void;
}

/** The response at the end of the redirects, with what was learnt on the way. */
export interface HubAnswer {
  readonly response: Response;
  readonly redirects: number;
  readonly sha256?: string;
}

export const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;
const MAX_REDIRECTS = 10;
const BUSY = [408, 429, 500, 502, 503, 504];
/** The seconds before each further try, where the server names none. */
const PAUSES = [0.2, 0.4, 0.8, 1.6];
/** The hub counts requests over five minutes. */
const LONGEST_PAUSE = 300;
const NO_SUCH_FILE = 'no-such-file.json';

export class HubModel {
  /** The commit that all answers so far came from, if the hub tells. */
  commit?: string;
  private readonly base: string;
  private readonly token?: string;

  constructor(
    readonly id: string,
    readonly options: HubOptions,
  ) {
    const { remotePathTemplate = '{model}/resolve/{revision}/', revision = 'main', subfolder = '' } = options;
    if (subfolder && !subfolder.split('/').every((part) => /^\w[\w.-]*$/.test(part)))
      throw badArgument('subfolder', "a folder within the model's repository", subfolder);
    const path = remotePathTemplate.replaceAll('{model}', id).replaceAll('{revision}', encodeURIComponent(revision));
    const parts = [hubAddress(options.remoteHost), path, subfolder].map((part) => part.replace(/^\/|\/$/g, ''));
    this.base = parts.filter(Boolean).join('/');
    this.token = tokenFor(this.base, options.token);
  }

  /** Asks for a file from byte `start` on, and again while the server is busy. Only a success keeps its body. */
  async request(file: string, start = 0): Promise<HubAnswer> {
    const { onWait, signal } = this.options;
    for (let tries = 0; ; tries++) {
      const answer = await this.followRedirects(file, start);
      const { status, headers } = answer.response;
      if (!BUSY.includes(status)) return answer;
      const seconds = askedPause(headers) ?? PAUSES[tries];
      if (tries === PAUSES.length || seconds > LONGEST_PAUSE)
        throw this.failure(`the hub answers ${status} for ${file}`, 'Try again later');
      onWait?.(`The hub answers ${status}. Trying again in ${Math.ceil(seconds)} s.`);
      await sleep(1000 * seconds, undefined, { signal }).catch(() => signal?.throwIfAborted());
    }
  }

  /**
   * Throws unless an answer without the file means that the model has none, since that is remembered for good. S3 says
   * so with a 403. A page of HTML, or an error behind a redirect, says so only if a made-up name is answered alike.
   */
  async confirmAbsent(file: string, answer: HubAnswer): Promise<void> {
    const { status, ok, headers } = answer.response;
    const code = headers.get('x-error-code');
    if (status === 401 || (status === 403 && code)) throw this.refusal(file, status);
    const reason = ok ? `the hub sends a page of HTML for ${file}` : `the hub answers ${status} for ${file}`;
    if (!ok && status !== 403 && status !== 404) throw this.failure(reason, 'Try again later');
    if (!ok && (answer.redirects === 0 || code)) return;
    const { response, redirects } = await this.request(NO_SUCH_FILE);
    await response.body?.cancel();
    if (response.status === status && redirects === answer.redirects) return;
    throw this.failure(ok ? reason : `${reason}, behind a redirect`, 'Try again later');
  }

  refusal(file: string, status: number): CiphermaxError {
    const remedy = isHuggingFace(this.base)
      ? 'If it is gated or private, get access on its page, and set HF_TOKEN or run `hf auth login`'
      : 'A mirror is never sent HF_TOKEN: if it needs a token, load with `token`, or name a folder';
    return this.failure(`the hub refuses ${file} (${status})`, `Check the name. ${remedy}`);
  }

  failure(reason: string, remedy: string, cause?: unknown): CiphermaxError {
    return new CiphermaxError('BAD_FILE', `Cannot download ${this.id}: ${reason}. ${remedy}.`, { cause });
  }

  /** By hand: the token must stay with the hub, and only the hub's own answer has the checksum. */
  private async followRedirects(file: string, start: number): Promise<HubAnswer> {
    const { signal, fetch: get = fetch } = this.options;
    let url = new URL(`${this.base}/${file}`);
    const { origin } = url;
    let sha256: string | undefined;
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const headers: Record<string, string> = {};
      if (this.token && url.origin === origin) headers.authorization = `Bearer ${this.token}`;
      if (start > 0) headers.range = `bytes=${start}-`;
      const response = await get(url.href, { headers, redirect: 'manual', signal }).catch((cause: unknown) => {
        signal?.throwIfAborted();
        const remedy = 'Check the connection, name a folder, or set HF_HUB_OFFLINE=1 to use only the cache';
        throw this.failure(`${url.host} does not answer`, remedy, cause);
      });
      this.checkCommit(response.headers.get('x-repo-commit'));
      sha256 ??= /^"?([0-9a-f]{64})"?$/.exec(response.headers.get('x-linked-etag') ?? '')?.[1];
      if (!response.ok) await response.body?.cancel();
      const location = response.headers.get('location');
      if (response.ok || response.status >= 400 || !location) return { response, redirects, sha256 };
      url = new URL(location, url);
    }
    throw this.failure(`the hub redirects ${file} in a circle`, 'Check HF_ENDPOINT and env.remoteHost');
  }

  private checkCommit(commit: string | null): void {
    if (!commit) return;
    this.commit ??= commit;
    if (this.commit !== commit) throw this.failure('it changed meanwhile', 'Run this again');
  }
}

/** In seconds. Retry-After has them or a date, and the hub's own RateLimit has them as `t`. */
function askedPause(headers: Headers): number | undefined {
  const asked = headers.get('retry-after') ?? /\bt=(\d+)/.exec(headers.get('ratelimit') ?? '')?.[1] ?? '';
  const seconds = /^[\d.]+$/.test(asked) ? Number(asked) : (Date.parse(asked) - Date.now()) / 1000;
  return Number.isNaN(seconds) ? undefined : Math.max(0, seconds);
}
