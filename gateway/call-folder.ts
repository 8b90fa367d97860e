// One call on disk. Its files say how far it is, so whichever gateway is asked can answer, or take it up.
//
//   call       the request and its plan. Its time is when the user last asked after it
//   input      the user's ciphertexts
//   run-N      the Nth gateway's claim, with its progress. It is written each second
//   caches     the conversation's cache after the call, with the files that call-caches.ts names
//   output     what the user gets
//   end        the status, which is written last and once
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { type CallRequest, type CallStatus, callStatusSchema } from '../models/remote/protocol.js';
import { ENCODER_PROGRAM } from '../models/run/encoder/job.js';
import { DECODER_PROGRAM } from '../models/run/job.js';
import { systemCodeOf } from '../support/file-errors.js';
import { parseJson } from '../support/json.js';
import { putUnlessPresent, storeFile, writeOutput } from '../support/output-file.js';
import { reserveTemporary } from '../support/temporary.js';
import { ageOf, namesIn, readIfPresent, removeWhole, touch, userFolder } from './data-folder.js';
import type { PreparedCall } from './engine.js';
import { notFound } from './limits.js';

/** Raise the first number whenever a record changes. A call of another version is gone, and its user makes it again. */
const RECORD = `call-2-${DECODER_PROGRAM.version}-${ENCODER_PROGRAM.version}`;
/** A gateway that has not written its claim for this long is taken for dead. */
const CLAIM_LIFE_MS = 5000;

export interface CallRecord extends PreparedCall {
  readonly request: CallRequest;
}

type Running = CallStatus & { status: 'running' };
export type CallEnding = CallStatus & { status: 'done' | 'failed' };

export class CallFolder {
  constructor(
    readonly path: string,
    readonly id: string,
  ) {}

  static of(data: string, user: string, id: string): CallFolder {
    return new CallFolder(join(userFolder(data, user, 'calls'), id), id);
  }

  static allOf(data: string, user: string): CallFolder[] {
    return namesIn(userFolder(data, user, 'calls')).map((id) => CallFolder.of(data, user, id));
  }

  get exists(): boolean {
    return existsSync(this.file(RECORD));
  }

  get hasInput(): boolean {
    return existsSync(this.file('input'));
  }

  /** Milliseconds since its user last asked after it. */
  get idleMs(): number {
    return ageOf(this.exists ? this.file(RECORD) : this.path);
  }

  /** Whether a gateway is at work on it. */
  get isClaimed(): boolean {
    return !this.ending && ageOf(this.claim(this.claims)) < CLAIM_LIFE_MS && !this.wasHandedBack(this.claims);
  }

  /** How many gateways have died with it. Only for a call that is not claimed. */
  get deaths(): number {
    return Array.from({ length: this.claims }).filter((_, i) => !this.wasHandedBack(i + 1)).length;
  }

  get ending(): CallEnding | undefined {
    return this.statusIn(this.file('end')) as CallEnding | undefined;
  }

  get status(): CallStatus {
    const { ending } = this;
    if (ending) return ending;
    if (!this.exists) throw notFound('call');
    if (!this.hasInput) return { status: 'planned' };
    return this.statusIn(this.claim(this.claims)) ?? { status: 'running' };
  }

  file(name: string): string {
    return join(this.path, name);
  }

  create(record: CallRecord): void {
    mkdirSync(this.path, { recursive: true });
    storeFile(this.file(RECORD), serialize(record), { flush: true });
  }

  read(): CallRecord {
    const bytes = readIfPresent(this.file(RECORD));
    if (!bytes) throw notFound('call');
    return deserialize(bytes);
  }

  touch(): void {
    touch(this.file(RECORD));
  }

  /** The first input counts. `check` gets its bytes, and throws to refuse them. */
  async takeInput(body: AsyncIterable<Buffer>, check: (bytes: Uint8Array) => void): Promise<void> {
    const temporary = reserveTemporary(dirname(this.path));
    try {
      await writeOutput(temporary.path, body);
      // At once, so that only one is in memory at a time.
      check(readFileSync(temporary.path));
      if (!this.exists) throw notFound('call');
      putUnlessPresent(temporary.path, this.file('input'));
    } finally {
      temporary.remove();
    }
  }

  /** The claim's number, or undefined if another gateway has it. */
  takeClaim(): number | undefined {
    const number = this.claims + 1;
    if (this.isClaimed) return undefined;
    try {
      writeFileSync(this.claim(number), '', { flag: 'wx' });
      return number;
    } catch (error) {
      if (systemCodeOf(error) === 'EEXIST') return undefined;
      throw error;
    }
  }

  /** False if the call has been removed, or another gateway has taken this one for dead. */
  renewClaim(number: number, status: Running): boolean {
    if (!this.exists || this.claims !== number) return false;
    writeFileSync(this.claim(number), JSON.stringify(status));
    return true;
  }

  handBack(number: number): void {
    if (this.exists) writeFileSync(this.file(`handed-back-${number}`), '');
  }

  end(ending: CallEnding): void {
    if (!this.exists) return;
    storeFile(this.file('end'), JSON.stringify(ending), { flush: true, putInPlace: putUnlessPresent });
    rmSync(this.file('input'), { force: true });
  }

  remove(): void {
    removeWhole(this.path);
  }

  private get claims(): number {
    return namesIn(this.path).filter((name) => name.startsWith('run-')).length;
  }

  private claim(number: number): string {
    return this.file(`run-${number}`);
  }

  private wasHandedBack(number: number): boolean {
    return existsSync(this.file(`handed-back-${number}`));
  }

  private statusIn(path: string): CallStatus | undefined {
    const bytes = readIfPresent(path);
    return bytes && callStatusSchema.safeParse(parseJson(bytes.toString())).data;
  }
}
