// A batch's output is also its record of what is done: a prompt is finished once its line is on disk.
//
// A lock keeps a second run out, but it lapses while its holder is frozen, and a thawed run would write on. So each run
// starts by putting a copy of the output in its place. What an overtaken run still writes goes to a file without a name.
import { type FileHandle, open, readFile, stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { lock } from 'proper-lockfile';
import { z } from 'zod';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainPathError, systemCodeOf } from '../../support/file-errors.js';
import { parseJson } from '../../support/json.js';
import { checkOutput, statIfPresent, writePrivateOutput } from '../../support/output-file.js';
import type { LineAnswer } from './model.js';
import type { PromptId } from './prompt.js';
import {
  type BatchState,
  checkSettings,
  nextState,
  parseState,
  type RunInputs,
  statePath,
  writeState,
} from './state.js';

const MAX_FILE_BYTES = 2 ** 30;
/** A run that has not touched its lock for this long is taken for dead. */
const STALE_MS = 10_000;
const RETRY_MS = 500;
const NEWLINE = 0x0a;

const lineSchema = z.object({ id: z.union([z.string(), z.number()]), error: z.string().optional() });

export type ResultLine = { readonly id: PromptId } & (LineAnswer | { readonly error: string });

export interface ResultOptions extends RunInputs {
  /** Hears that another run seems to have the file. */
  readonly onWait: (message: string) => void;
  /** Hears that another run has taken the file. */
  readonly onLost: (error: CiphermaxError) => void;
}

/** Refuses what it can of an output before a model is loaded, which may take minutes. */
export async function checkResultPath(path: string, settings: RunInputs['settings']): Promise<void> {
  await checkOutput(path);
  const existing = await statIfPresent(path);
  if (path === '-' || existing?.isFile() === false) throw badArgument('the output', 'a file to resume from', path);
  if (!existing?.size) return;
  const state = await readState(path, { settings, prompts: [], model: { name: '', digest: '' } });
  if (!state) throw noState(path);
  checkSettings(path, state, settings);
}

export class ResultFile {
  /** By id, whether the line is an error. */
  private readonly lines = new Map<string, boolean>();
  /** Stays rejected after a failure, so that nothing follows a line that was cut short. */
  private writing: Promise<void> = Promise.resolve();
  private state!: BatchState;
  private file?: FileHandle;
  private unlock?: () => Promise<void>;

  private constructor(private readonly path: string) {}

  static async open(path: string, options: ResultOptions): Promise<ResultFile> {
    const results = new ResultFile(path);
    try {
      await results.lock(options);
      await results.resume(options);
      return results;
    } catch (error) {
      await results.close();
      throw explainPathError(error, 'write', path);
    }
  }

  /** The ids of each unfinished group whose alarm has rung. */
  get heldGroups(): readonly (readonly string[])[] {
    return this.state.heldGroups;
  }

  has(id: PromptId): boolean {
    return this.lines.has(String(id));
  }

  hasError(id: PromptId): boolean {
    return this.lines.get(String(id)) === true;
  }

  write(line: ResultLine): Promise<void> {
    return this.inTurn(async () => {
      await this.file!.appendFile(`${JSON.stringify(line)}\n`);
      await this.file!.datasync();
      await this.checkStillOwn();
      this.lines.set(String(line.id), 'error' in line);
    });
  }

  /** Records a group whose alarm rang, in the place of any earlier record of its members. */
  hold(group: readonly PromptId[]): Promise<void> {
    return this.inTurn(async () => {
      await this.checkStillOwn();
      const ids = group.map(String);
      const others = this.state.heldGroups.filter((held) => !held.some((id) => ids.includes(id)));
      this.state = { ...this.state, heldGroups: [...others, ids] };
      await writeState(this.path, this.state);
    });
  }

  async close(): Promise<void> {
    await this.writing.catch(() => {});
    await this.file?.close();
    // A lock that was lost has been reported already.
    await this.unlock?.().catch(() => {});
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    this.writing = this.writing.then(work).catch((error: unknown) => {
      throw explainPathError(error, 'write', this.path);
    });
    return this.writing;
  }

  private async checkStillOwn(): Promise<void> {
    const own = await this.file!.stat({ bigint: true });
    const named = await stat(this.path, { bigint: true }).catch(() => undefined);
    if (named?.ino !== own.ino) throw this.overtaken();
  }

  private overtaken(): CiphermaxError {
    const cause = `Another run or program has taken over ${this.path}, so this run stops`;
    return new CiphermaxError('BAD_FILE', `${cause}. When that one has ended, run the same command again.`);
  }

  private async lock({ onWait, onLost }: ResultOptions): Promise<void> {
    const options = { realpath: false, stale: STALE_MS, update: 1000, onCompromised: () => onLost(this.overtaken()) };
    const lastTouch = async (): Promise<number | undefined> => (await statIfPresent(`${this.path}.lock`))?.mtimeMs;
    const touched = await lastTouch();
    for (let waited = 0; waited <= STALE_MS + 6 * RETRY_MS; waited += RETRY_MS) {
      try {
        this.unlock = await lock(this.path, options);
        return;
      } catch (error) {
        if (systemCodeOf(error) !== 'ELOCKED') throw error;
      }
      if (waited === 0) onWait(`Waiting to see whether the last run on ${this.path} is still alive.`);
      const latest = await lastTouch();
      if (latest !== undefined && latest !== touched) break;
      await sleep(RETRY_MS);
    }
    throw new CiphermaxError('BAD_FILE', `Another run is writing ${this.path}. Let it end, or stop it.`);
  }

  /** Changes nothing until it is sure that the file is this batch's own. */
  private async resume(inputs: RunInputs): Promise<void> {
    const { path } = this;
    const bytes = await readIfPresent(path);
    const before = bytes && (await readState(path, inputs));
    if (bytes?.length && !before) throw noState(path);
    const kept = this.readLines(bytes ?? Buffer.alloc(0));
    this.state = nextState(path, before, new Set(this.lines.keys()), inputs);
    await writeState(path, this.state);
    const lacksEnd = kept.length > 0 && kept.at(-1) !== NEWLINE;
    await writePrivateOutput(path, [kept, lacksEnd ? '\n' : '']);
    this.file = await open(path, 'a');
  }

  /** Returns the bytes to keep: all but a last line that a kill cut short. */
  private readLines(bytes: Buffer): Buffer {
    for (let start = 0, number = 1; start < bytes.length; number++) {
      const end = bytes.indexOf(NEWLINE, start) + 1 || bytes.length;
      const text = bytes.toString('utf8', start, end).trim();
      const { data } = lineSchema.safeParse(parseJson(text));
      if (data) this.lines.set(String(data.id), data.error !== undefined);
      else if (bytes[end - 1] !== NEWLINE) return bytes.subarray(0, start);
      else if (text) {
        throw new CiphermaxError('BAD_FILE', `${this.path}, line ${number}: this is no result. Delete the line.`);
      }
      start = end;
    }
    return bytes;
  }
}

async function readState(path: string, inputs: RunInputs): Promise<BatchState | undefined> {
  const bytes = await readIfPresent(statePath(path)).catch((error: unknown) => {
    throw explainPathError(error, 'read', statePath(path));
  });
  return parseState(String(bytes), path, inputs);
}

function noState(path: string): CiphermaxError {
  const cause = `${path} exists, and no readable ${statePath(path)} shows it to be a batch's output`;
  return new CiphermaxError('BAD_FILE', `${cause}. Move it away, or choose another output.`);
}

async function readIfPresent(path: string): Promise<Buffer | undefined> {
  const stats = await statIfPresent(path);
  if (!stats) return undefined;
  if (stats.size <= MAX_FILE_BYTES) return readFile(path);
  throw new CiphermaxError('TOO_LARGE', `${path} is over the limit of ${MAX_FILE_BYTES} bytes. Choose another output.`);
}
