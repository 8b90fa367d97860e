// Finds a model's folder, or fetches it from a hub with plain GETs, which is all that a mirror has to serve.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, stat, statfs } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/input-file.js';
import { formatBytes } from '../../support/memory.js';
import { writeOutput } from '../../support/output-file.js';
import { cacheFolder } from '../../support/paths.js';
import { openSafetensors } from '../../support/safetensors.js';
import { type ModelConfig, readModelConfig } from './config.js';
import { INDEX_FILE, noSafetensors, readModelJson, readShardNames, WEIGHTS_FILE } from './weights.js';

/** What a model has besides its config and weights. Any of them may be absent. */
export const TEXT_FILES = ['tokenizer.json', 'tokenizer_config.json', 'generation_config.json', 'chat_template.jinja'];

/** The first six are the settings of the same names in the `env` of transformers.js. */
export interface HubOptions {
  readonly allowLocalModels?: boolean;
  readonly localModelPath?: string;
  readonly allowRemoteModels?: boolean;
  readonly remoteHost: string;
  readonly remotePathTemplate?: string;
  readonly fetch?: typeof fetch;
  readonly revision?: string;
  readonly cacheDir?: string;
  readonly token?: string;
  readonly signal?: AbortSignal;
  /** `total` is undefined until the end if the server does not give it. */
  readonly onBytes?: (file: string, loaded: number, total?: number) => void;
  /** May refuse the model before its weights are fetched. */
  readonly checkConfig?: (config: ModelConfig) => void;
}

const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;
const LOOPBACK = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;
const MAX_REDIRECTS = 10;
/** Written last. Without it a folder holds whole files, but maybe not all. */
const COMPLETE = '.complete';
/** The commit that the folder's files come from. */
const COMMIT = '.commit';
/** A download that has written nothing for an hour was killed. */
const ABANDONED_MS = 3_600_000;

/** The absolute path of the folder that `name` stands for. A hub id is downloaded once, and then works offline. */
export async function locateModel(name: string, options: HubOptions): Promise<string> {
  const { allowLocalModels = true, localModelPath, revision = 'main' } = options;
  const expected = 'a Hugging Face model id or a folder with a config.json';
  if (typeof name !== 'string' || name === '') throw badArgument('the model', expected, name);
  const isId = HUB_ID.test(name);
  const places = allowLocalModels || !isId ? [...(localModelPath ? [join(localModelPath, name)] : []), name] : [];
  const local = places.find((place) => existsSync(join(place, 'config.json')));
  if (local !== undefined) return resolve(local);
  if (!isId) throw badArgument('the model', expected, name);
  if (typeof revision !== 'string' || !/^\w/.test(revision))
    throw badArgument('revision', 'a branch, a tag or a commit', revision);

  const cache = options.cacheDir ?? join(cacheFolder(), 'models');
  const folder = resolve(cache, 'safetensors', encodeURIComponent(name), encodeURIComponent(revision));
  if (existsSync(join(folder, COMPLETE))) return folder;
  if (options.allowRemoteModels === false) {
    const cause = `${name} is neither a local folder nor in the cache, and remote models are turned off`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Set env.allowRemoteModels, and leave out local_files_only.`);
  }
  await new Download(name, folder, options).run().catch((error: unknown) => {
    throw explainPathError(error, 'write', folder);
  });
  return folder;
}

class Download {
  private commit?: string;

  constructor(
    private readonly id: string,
    private readonly folder: string,
    private readonly options: HubOptions,
  ) {}

  async run(): Promise<void> {
    const { id, folder } = this;
    const config = await this.request('config.json');
    if (!config) throw this.failure('the hub has no config.json for it', 'Check the name and the revision');
    await this.prepareFolder();
    await this.save('config.json', config);
    const shape = readModelConfig(readModelJson(join(folder, 'config.json')), `The config.json of ${id}`);
    this.options.checkConfig?.(shape);

    for (const file of TEXT_FILES) await this.obtain(file);
    if (!(await this.obtain(WEIGHTS_FILE))) {
      if (!(await this.obtain(INDEX_FILE))) throw noSafetensors(id);
      for (const shard of readShardNames(join(folder, INDEX_FILE)))
        if (!(await this.obtain(shard))) throw this.failure(`the hub lacks its shard ${shard}`, 'Try another revision');
    }
    await writeOutput(join(folder, COMPLETE), []);
  }

  /** Keeps the whole files of an earlier attempt, unless the branch has moved since. */
  private async prepareFolder(): Promise<void> {
    const { folder, commit = '' } = this;
    await mkdir(folder, { recursive: true });
    const earlier = await readFile(join(folder, COMMIT), 'utf8').catch(() => commit);
    for (const name of await readdir(folder)) {
      const path = join(folder, name);
      const changed = (await stat(path).catch(() => undefined))?.mtimeMs ?? Infinity;
      const abandoned = name.endsWith('.tmp') && Date.now() - changed > ABANDONED_MS;
      if (abandoned || earlier !== commit) await rm(path, { force: true });
    }
    await writeOutput(join(folder, COMMIT), [commit]);
  }

  /** False if the hub has no such file. */
  private async obtain(file: string): Promise<boolean> {
    if (existsSync(join(this.folder, file))) return true;
    const answer = await this.request(file);
    if (answer) await this.save(file, answer);
    return answer !== undefined;
  }

  /** Follows redirects by hand: the token must stay with the hub, and only the hub's own answer has the checksum. */
  private async request(file: string): Promise<Answer | undefined> {
    const { remoteHost, remotePathTemplate = '{model}/resolve/{revision}/', revision = 'main' } = this.options;
    const { token, signal, fetch: get = fetch } = this.options;
    const path = remotePathTemplate
      .replaceAll('{model}', this.id)
      .replaceAll('{revision}', encodeURIComponent(revision));
    const address = [remoteHost, path, file].map((part) => part.replace(/^\/|\/$/g, '')).filter(Boolean);
    if (!URL.canParse(address.join('/'))) throw new CiphermaxError('BAD_ARGUMENT', 'Set env.remoteHost to a URL.');
    const hub = new URL(address.join('/'));
    const trusted = token && (hub.protocol === 'https:' || LOOPBACK.test(hub.hostname));

    let sha256: string | undefined;
    for (let url = hub, redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const headers = trusted && url.origin === hub.origin ? { authorization: `Bearer ${token}` } : undefined;
      const response = await get(url.href, { headers, redirect: 'manual', signal }).catch((cause: unknown) => {
        signal?.throwIfAborted();
        throw this.failure(`${url.host} does not answer`, 'Check the connection, or name a folder', cause);
      });
      this.checkCommit(response.headers.get('x-repo-commit'));
      sha256 ??= /^"?([0-9a-f]{64})"?$/.exec(response.headers.get('x-linked-etag') ?? '')?.[1];
      if (response.ok) return { response, sha256 };
      await response.body?.cancel();
      const { status } = response;
      const location = response.headers.get('location');
      if (status === 404) return undefined;
      if (status === 401 || status === 403)
        throw this.failure(`the hub refuses ${file} (${status})`, 'Check the name, and set HF_TOKEN if it is gated');
      if (status >= 400 || !location) throw this.failure(`the hub answers ${status} for ${file}`, 'Try again later');
      url = new URL(location, url);
    }
    throw this.failure(`the hub redirects ${file} in a circle`, 'Check env.remoteHost');
  }

  private checkCommit(commit: string | null): void {
    if (commit && (this.commit ??= commit) !== commit) throw this.failure('it changed meanwhile', 'Run this again');
  }

  private async save(file: string, answer: Answer): Promise<void> {
    const path = join(this.folder, file);
    const { headers } = answer.response;
    const total = (!headers.has('content-encoding') && Number(headers.get('content-length'))) || undefined;
    await checkDisk(path, total ?? 0);
    await writeOutput(path, this.chunks(file, answer, total), this.options.signal);
    try {
      // Without a length or a checksum, only the contents can show a cut, or a proxy's page in place of the file.
      if (file.endsWith('.safetensors')) openSafetensors(path);
      else if (file.endsWith('.json')) readModelJson(path);
    } catch (cause) {
      await rm(path, { force: true });
      throw this.failure(`${file} arrived damaged`, 'Run this again', cause);
    }
  }

  private async *chunks(file: string, { response, sha256 }: Answer, total?: number): AsyncGenerator<Uint8Array> {
    const { onBytes, signal } = this.options;
    const hash = createHash('sha256');
    let loaded = 0;
    onBytes?.(file, loaded, total);
    try {
      for await (const chunk of response.body ?? []) {
        hash.update(chunk);
        yield chunk;
        if ((loaded += chunk.length) !== total) onBytes?.(file, loaded, total);
      }
    } catch (cause) {
      signal?.throwIfAborted();
      throw this.failure(`${file} was cut off after ${formatBytes(loaded)}`, 'Run this again', cause);
    }
    if (sha256 && hash.digest('hex') !== sha256) throw this.failure(`${file} arrived damaged`, 'Run this again');
    onBytes?.(file, loaded, loaded);
  }

  private failure(reason: string, remedy: string, cause?: unknown): CiphermaxError {
    return new CiphermaxError('BAD_FILE', `Cannot download ${this.id}: ${reason}. ${remedy}.`, { cause });
  }
}

interface Answer {
  readonly response: Response;
  readonly sha256?: string;
}

export async function checkDisk(path: string, bytes: number): Promise<void> {
  const { bavail, bsize } = await statfs(dirname(path));
  if (bytes <= bavail * bsize) return;
  const cause = `${path} needs ${formatBytes(bytes)}, and its disk has ${formatBytes(bavail * bsize)} free`;
  throw new CiphermaxError('OUT_OF_DISK', `${cause}. Make room, or choose another place.`);
}
