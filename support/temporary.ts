// Temporary files and folders. A killed process cannot remove its own, so each is named for its process, and the next
// process that writes to the same folder removes those of the dead.
import { createHash, randomBytes } from 'node:crypto';
import { existsSync, lstatSync, mkdirSync, readdirSync, readlinkSync, rmSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { explainPathError, systemCodeOf } from './file-errors.js';
import { lazy } from './lazy.js';

export interface Temporary {
  /** Nothing is there yet. */
  readonly path: string;
  remove(): void;
}

const NAME = /^\.ciphermax-(?:(?<machine>[\da-f]{12})-(?<pid>\d+)-[\da-f]+|[\da-f-]{36})\.tmp$/;
/** Whether a process on another machine lives cannot be told, so its files stay until they have lain still this long. */
const ABANDONED_MS = 24 * 3600_000;
const SWEEP_EVERY_MS = 60_000;

/** Where a process id has its meaning. Containers can share a host's name without sharing its ids. */
const thisMachine = lazy(() => {
  const namespace = existsSync('/proc/self/ns/pid') ? readlinkSync('/proc/self/ns/pid') : '';
  return createHash('sha256').update(`${hostname()} ${namespace}`).digest('hex').slice(0, 12);
});

const inUse = new Set<string>();
const lastSweeps = new Map<string, number>();

/** A name in `folder`. What is put there goes at `remove`, at this process's exit, or after its death. */
export function reserveTemporary(folder: string): Temporary {
  removeAbandoned(folder);
  const path = join(folder, `.ciphermax-${thisMachine()}-${process.pid}-${randomBytes(6).toString('hex')}.tmp`);
  if (inUse.size === 0) process.on('exit', removeAll);
  inUse.add(path);
  return { path, remove: () => remove(path) };
}

/** Runs `body` with a new folder inside `parent`, which only its owner can enter, and removes it afterwards. */
export async function withTemporaryFolder<T>(parent: string, body: (folder: string) => Promise<T>): Promise<T> {
  const temporary = reserveTemporary(parent);
  try {
    try {
      mkdirSync(parent, { recursive: true });
      mkdirSync(temporary.path, { mode: 0o700 });
    } catch (error) {
      throw explainPathError(error, 'write', parent);
    }
    return await body(temporary.path);
  } finally {
    temporary.remove();
  }
}

export function removeAbandoned(folder: string): void {
  // The oldest come first. A server writes to ever new folders, and must not remember them all.
  for (const [swept, at] of lastSweeps) {
    if (Date.now() - at < SWEEP_EVERY_MS) break;
    lastSweeps.delete(swept);
  }
  if (lastSweeps.has(folder)) return;
  lastSweeps.set(folder, Date.now());
  ifPossible(() => {
    for (const name of readdirSync(folder)) {
      const maker = NAME.exec(name)?.groups;
      if (maker) ifPossible(() => removeIfAbandoned(join(folder, name), maker.machine, Number(maker.pid)));
    }
  });
}

function removeIfAbandoned(path: string, machine: string, pid: number): void {
  const abandoned = machine === thisMachine() ? !isAlive(pid) : Date.now() - lstatSync(path).mtimeMs > ABANDONED_MS;
  if (abandoned) rmSync(path, { recursive: true, force: true });
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCodeOf(error) !== 'ESRCH';
  }
}

function remove(path: string): void {
  ifPossible(() => rmSync(path, { recursive: true, force: true }));
  inUse.delete(path);
  if (inUse.size === 0) process.off('exit', removeAll);
}

function removeAll(): void {
  inUse.forEach(remove);
}

function ifPossible(tidy: () => void): void {
  try {
    tidy();
  } catch {
    // Tidying must neither stop the work nor hide its error. A later process tries again.
  }
}
