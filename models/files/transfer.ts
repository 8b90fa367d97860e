// Brings one file from a hub to the disk: whole and checked, or as a part that a later try goes on with.
import { createHash, randomUUID } from 'node:crypto';
import { constants, createReadStream, existsSync, fstatSync, renameSync, rmSync, statSync } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { checkDiskRoom } from '../../support/disk-room.js';
import { formatBytes } from '../../support/memory.js';
import { openSafetensors } from '../../support/safetensors.js';
import type { HubAnswer, HubModel } from './hub.js';
import { readModelJson } from './weights.js';

/** Tries in a row that may end no further into the file than an earlier one. */
const FRUITLESS_TRIES = 2;
const HEAD_BYTES = 1024;

/** True once `file` is in `folder` as `name`, and false if the model has none. `answer` is the hub's first for it. */
export async function transfer(
  hub: HubModel,
  file: string,
  folder: string,
  answer: HubAnswer,
  name = file,
): Promise<boolean> {
  const arrived = answer.response.ok && (await new Transfer(hub, file, folder, answer, name).run());
  if (!arrived) await hub.confirmAbsent(file, answer);
  return arrived;
}

/** Templates have braces, and servers label them in many ways. So the contents decide. */
export function isWebPage(head: string, contentType?: string | null): boolean {
  if (/^\s*(<!--[^]*?-->\s*)?<(!doctype html|html|head|body)\b/i.test(head)) return true;
  return /^text\/html/i.test(contentType ?? '') && !head.includes('{');
}

/** What names the file's contents, if the server gives anything. */
function versionOf({ sha256, response: { headers } }: HubAnswer): string | undefined {
  return sha256 ?? headers.get('etag') ?? headers.get('last-modified') ?? undefined;
}

class Transfer {
  private readonly total?: number;
  /** Named for the contents and written by position, so two processes that share it write the same bytes. */
  private readonly part: string;
  private loaded = 0;

  constructor(
    private readonly hub: HubModel,
    private readonly file: string,
    private readonly folder: string,
    private readonly first: HubAnswer,
    private readonly name: string,
  ) {
    const { headers } = first.response;
    this.total = (!headers.has('content-encoding') && Number(headers.get('content-length'))) || undefined;
    const version = (this.total && (versionOf(first) ?? hub.commit)) || randomUUID();
    const contents = createHash('sha256').update(`${version} ${this.total}`).digest('hex').slice(0, 16);
    this.part = join(folder, `.${name}.${contents}.part`);
  }

  /** False if a web page came in place of the file. */
  async run(): Promise<boolean> {
    const { hub, file, part } = this;
    const path = join(this.folder, this.name);
    const handle = await open(part, constants.O_RDWR | constants.O_CREAT);
    // Another download may finish the part first, and a third then start a new one under its name.
    const isOurs = (): boolean => statSync(part, { throwIfNoEntry: false })?.ino === fstatSync(handle.fd).ino;
    let keepPart = this.total !== undefined && (versionOf(this.first) ?? hub.commit) !== undefined;
    try {
      await this.receive(handle);
      keepPart = false;
      const { buffer, bytesRead } = await handle.read(Buffer.alloc(HEAD_BYTES), 0, HEAD_BYTES, 0);
      if (isWebPage(buffer.toString('utf8', 0, bytesRead), this.first.response.headers.get('content-type')))
        return false;
      await handle.sync();
      await this.check().catch((error: unknown) => {
        if (isOurs()) throw error;
      });
      if (isOurs()) renameSync(part, path);
      else if (!existsSync(path)) throw hub.failure(`another download of ${file} failed`, 'Run this again');
      hub.options.onBytes?.(file, this.loaded, this.loaded);
      return true;
    } finally {
      if (!keepPart && isOurs()) rmSync(part, { force: true });
      await handle.close();
    }
  }

  private async receive(handle: FileHandle): Promise<void> {
    const { hub, file, first, total } = this;
    const { size } = await handle.stat();
    // A range must hold a byte, so a part that is whole fetches its last one again.
    this.loaded = Math.min(size, (total ?? 1) - 1);
    await checkDiskRoom(this.folder, file, (total ?? 0) - this.loaded, 'set CIPHERMAX_CACHE to a larger disk');
    hub.options.onBytes?.(file, 0, total);
    if (this.loaded > 0) await first.response.body?.cancel();
    let response = this.loaded > 0 ? await this.resume() : first.response;
    let furthest = this.loaded;
    let fruitless = 0;
    while (!(await this.append(handle, response))) {
      fruitless = this.loaded > furthest ? 0 : fruitless + 1;
      furthest = Math.max(furthest, this.loaded);
      if (total === undefined || fruitless === FRUITLESS_TRIES)
        throw hub.failure(`${file} was cut off after ${formatBytes(this.loaded)}`, 'Run this again');
      response = await this.resume();
    }
  }

  /** Asks for the rest. A server without ranges sends all again. */
  private async resume(): Promise<Response> {
    const { hub, file } = this;
    const answer = await hub.request(file, this.loaded);
    const { ok, status, headers, body } = answer.response;
    if (!ok) throw hub.failure(`the hub answers ${status} for the rest of ${file}`, 'Run this again');
    const range = status === 206 ? /^bytes (\d+)-\d+\/(\d+)$/.exec(headers.get('content-range') ?? '') : null;
    const start = Number(range?.[1] ?? 0);
    const total = Number(range?.[2] ?? headers.get('content-length'));
    if (start > this.loaded || total !== this.total || versionOf(answer) !== versionOf(this.first)) {
      await body?.cancel();
      await rm(this.part, { force: true });
      throw hub.failure(`${file} changed meanwhile`, 'Run this again');
    }
    this.loaded = start;
    return answer.response;
  }

  /** False if the connection was cut. */
  private async append(handle: FileHandle, { body }: Response): Promise<boolean> {
    const { onBytes, signal } = this.hub.options;
    const reader = body?.getReader();
    try {
      for (;;) {
        const next = await reader?.read().catch(() => signal?.throwIfAborted());
        if (!next) return false;
        if (next.done) return this.loaded >= (this.total ?? 0);
        for (let done = 0; done < next.value.length;) {
          const { bytesWritten } = await handle.write(next.value, done, next.value.length - done, this.loaded);
          done += bytesWritten;
          this.loaded += bytesWritten;
        }
        if (this.loaded !== this.total) onBytes?.(this.file, this.loaded, this.total);
      }
    } finally {
      await reader?.cancel().catch(() => {});
    }
  }

  private async check(): Promise<void> {
    const { hub, file, part } = this;
    const { sha256 } = this.first;
    const damaged = (cause?: unknown): Error => hub.failure(`${file} arrived damaged`, 'Run this again', cause);
    if (sha256) {
      const hash = createHash('sha256');
      for await (const chunk of createReadStream(part, { signal: hub.options.signal })) hash.update(chunk);
      if (hash.digest('hex') !== sha256) throw damaged();
    }
    try {
      // Without a length or a checksum, only the contents can show a cut.
      if (file.endsWith('.safetensors')) openSafetensors(part);
      else if (file.endsWith('.json')) readModelJson(part);
    } catch (cause) {
      throw damaged(cause);
    }
  }
}
