// A batch's output is also its record of what is done: a prompt is finished once its line is on disk. A state file
// beside it says which prompts and settings those lines came from.
import { createHash } from 'node:crypto';
import { type FileHandle, open, readFile, stat, truncate } from 'node:fs/promises';
import { lock } from 'proper-lockfile';
import writeFileAtomic from 'write-file-atomic';
import { z } from 'zod';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/input-file.js';
import { parseJson } from '../../support/json.js';
import { checkOutput } from '../../support/output-file.js';
import { checkVersion } from '../../support/version.js';
import type { PromptContent } from '../chat.js';
import type { Prompt, PromptId } from './prompt.js';

const STATE_VERSION = 1;
const MAX_FILE_BYTES = 2 ** 30;
/** A run that has not touched its lock for this long is taken for dead. */
const STALE_MS = 10_000;
const NEWLINE = 0x0a;
/** Settings that older state files lack, with the value that their runs had. */
const LATER_SETTINGS: RunSettings = { chat: false, encrypt: 'softmax' };

const resultLine = z.object({ id: z.union([z.string(), z.number()]), error: z.string().optional() });
const stateFields = z.object({
  version: z.literal(STATE_VERSION),
  settings: z.record(z.string(), z.unknown()),
  /** Each id with a hash of its prompt. */
  prompts: z.array(z.tuple([z.string(), z.string()])),
});

export type Result = { readonly id: PromptId } & ({ readonly text: string } | { readonly error: string });

/** What changes the results, by the names that messages give it. */
export type RunSettings = Readonly<Record<string, string | number | boolean>>;

export interface OpenOptions {
  readonly prompts: readonly Prompt[];
  readonly settings: RunSettings;
  /** Hears that another run seems to have the file. */
  readonly onWait: (message: string) => void;
}

export class ResultFile {
  /** By id, whether the line is an error. */
  private readonly lines = new Map<string, boolean>();
  /** Stays rejected after a failure, so that nothing follows a line that was cut short. */
  private writing: Promise<void> = Promise.resolve();
  private file?: FileHandle;
  private unlock?: () => Promise<void>;

  private constructor(private readonly path: string) {}

  static async open(path: string, options: OpenOptions): Promise<ResultFile> {
    await checkOutput(path);
    const existing = await stat(path).catch(() => undefined);
    if (path === '-' || existing?.isFile() === false) throw badArgument('the output', 'a file to resume from', path);
    const results = new ResultFile(path);
    try {
      await results.lock(options.onWait);
      await results.resume(options);
      return results;
    } catch (error) {
      await results.close();
      throw explainPathError(error, 'write', path);
    }
  }

  has(id: PromptId): boolean {
    return this.lines.has(String(id));
  }

  hasError(id: PromptId): boolean {
    return this.lines.get(String(id)) === true;
  }

  write(result: Result): Promise<void> {
    return (this.writing = this.writing.then(async () => {
      await this.file!.appendFile(`${JSON.stringify(result)}\n`);
      await this.file!.datasync();
      this.lines.set(String(result.id), 'error' in result);
    }));
  }

  async close(): Promise<void> {
    await this.writing.catch(() => {});
    await this.file?.close();
    // A lock that was lost has been reported already.
    await this.unlock?.().catch(() => {});
  }

  private async lock(onWait: OpenOptions['onWait']): Promise<void> {
    const taken = new CiphermaxError('BAD_FILE', `Another run is writing ${this.path}. Let it end, or stop it.`);
    const onCompromised = (): void => {
      this.writing = this.writing.then(() => Promise.reject(taken));
      this.writing.catch(() => {});
    };
    const attempt = async (retries: number): Promise<boolean> => {
      const options = { realpath: false, stale: STALE_MS, update: 1000, onCompromised };
      this.unlock = await lock(this.path, { ...options, retries: { retries, factor: 1, minTimeout: 1000 } }).catch(
        (error: NodeJS.ErrnoException) => (error.code === 'ELOCKED' ? undefined : Promise.reject(error)),
      );
      return this.unlock !== undefined;
    };
    if (await attempt(0)) return;
    onWait(`Waiting to see whether the last run on ${this.path} is still alive.`);
    if (!(await attempt(STALE_MS / 1000 + 3))) throw taken;
  }

  /** Changes nothing until it is sure that the file is this batch's own. */
  private async resume({ prompts, settings }: OpenOptions): Promise<void> {
    const { path } = this;
    const statePath = `${path}.state`;
    const bytes = await readIfPresent(path);
    const hashes = new Map<string, string>();
    let wholeBytes = 0;
    if (bytes?.length) {
      const state = await readState(statePath, path);
      checkSettings({ ...LATER_SETTINGS, ...state.settings }, settings, path);
      wholeBytes = this.readLines(bytes);
      for (const [id, hash] of state.prompts) if (this.lines.has(id)) hashes.set(id, hash);
    }
    for (const { id, prompt } of prompts) {
      // Release 0.1 could not read `messages`, and recorded such an entry as an error without a prompt.
      if (typeof prompt === 'object' && this.hasError(id) && hashes.get(String(id)) === hashOf('')) continue;
      const hash = hashOf(prompt ?? '');
      if (this.has(id) && hashes.get(String(id)) !== hash) {
        const cause = `${path} has a line for the id ${JSON.stringify(id)}, whose prompt has changed since`;
        throw new CiphermaxError('BAD_FILE', `${cause}. Delete that line to run it again, or choose another output.`);
      }
      hashes.set(String(id), hash);
    }
    await writeFileAtomic(statePath, `${JSON.stringify({ version: STATE_VERSION, settings, prompts: [...hashes] })}\n`);
    // Windows cannot shorten a file that is open for appending.
    if (bytes && wholeBytes < bytes.length) await truncate(path, wholeBytes);
    this.file = await open(path, 'a');
    if (wholeBytes > 0 && bytes![wholeBytes - 1] !== NEWLINE) await this.file.appendFile('\n');
  }

  /** Returns how many bytes to keep: all but a last line that a kill cut short. */
  private readLines(bytes: Buffer): number {
    for (let start = 0, number = 1; start < bytes.length; number++) {
      const end = bytes.indexOf(NEWLINE, start) + 1 || bytes.length;
      const text = bytes.toString('utf8', start, end).trim();
      const { data } = resultLine.safeParse(parseJson(text));
      if (data) this.lines.set(String(data.id), data.error !== undefined);
      else if (bytes[end - 1] !== NEWLINE) return start;
      else if (text) {
        throw new CiphermaxError('BAD_FILE', `${this.path}, line ${number}: this is no result. Delete the line.`);
      }
      start = end;
    }
    return bytes.length;
  }
}

/** Text files hold no NUL, so it keeps a conversation apart from a text that spells its JSON. */
function hashOf(prompt: PromptContent): string {
  const text = typeof prompt === 'string' ? prompt : `\0${JSON.stringify(prompt)}`;
  return createHash('sha256').update(text).digest('base64url').slice(0, 16);
}

async function readIfPresent(path: string): Promise<Buffer | undefined> {
  const size = (await stat(path).catch((error) => (error.code === 'ENOENT' ? undefined : Promise.reject(error))))?.size;
  if (size === undefined) return undefined;
  if (size <= MAX_FILE_BYTES) return readFile(path);
  throw new CiphermaxError('TOO_LARGE', `${path} is over the limit of ${MAX_FILE_BYTES} bytes. Choose another output.`);
}

async function readState(statePath: string, path: string): Promise<z.infer<typeof stateFields>> {
  const fields = parseJson(String(await readIfPresent(statePath)));
  checkVersion(statePath, fields, STATE_VERSION);
  const { data } = stateFields.safeParse(fields);
  if (data) return data;
  const cause = `${path} exists, and no readable ${statePath} shows it to be a batch's output`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Remove it, or choose another output.`);
}

function checkSettings(before: Record<string, unknown>, now: RunSettings, path: string): void {
  const changed = Object.keys(now).find((name) => before[name] !== now[name]);
  if (!changed) return;
  const [was, is] = [before, now].map((settings) => JSON.stringify(settings[changed]));
  const cause = `${path} was begun with ${changed} ${was}, and this run has ${is}`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Use the same settings, or choose another output.`);
}
