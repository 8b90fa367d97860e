// Real processes on this machine, for the tests, the soak and the benchmark. They run the compiled command line.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PACKAGE_ROOT } from '../../support/paths.js';

const alive = new Set<ChildProcess>();
process.on('exit', () => alive.forEach((child) => child.kill('SIGKILL')));

export class Process {
  readonly child: ChildProcess;
  /** Gives the exit code, or null after a signal that was not handled. */
  readonly ended: Promise<number | null>;
  stdout = '';
  stderr = '';

  constructor(command: string, args: readonly string[], env: NodeJS.ProcessEnv = {}) {
    const child = spawn(command, args, { env: { ...process.env, ...env } });
    this.child = child;
    alive.add(child);
    child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    child.on('error', (error) => (this.stderr += error.message));
    child.on('close', () => alive.delete(child));
    this.ended = new Promise((resolve) => child.on('close', resolve));
  }

  get running(): boolean {
    return alive.has(this.child);
  }

  /** The JSON log lines so far that have this message. */
  logs(message: string): Record<string, unknown>[] {
    const lines = this.stderr.split('\n').slice(0, -1);
    return lines
      .flatMap((line) => (line.startsWith('{') ? [JSON.parse(line)] : []))
      .filter(({ msg }) => msg === message);
  }

  /** Waits until the output has a match, and throws if the process ends first. */
  async says(pattern: RegExp): Promise<this> {
    while (!pattern.test(this.stdout + this.stderr)) {
      if (!this.running) throw new Error(`The process ended before ${pattern}:\n${this.stdout}${this.stderr}`);
      await sleep(10);
    }
    return this;
  }

  stop(signal: NodeJS.Signals = 'SIGKILL'): Promise<number | null> {
    this.child.kill(signal);
    return this.ended;
  }
}

export function startCli(args: readonly string[], env?: NodeJS.ProcessEnv): Process {
  return new Process(process.execPath, [join(PACKAGE_ROOT, 'dist', 'cli', 'main.js'), ...args], env);
}

export function startWorker(url: string, args: readonly string[], env?: NodeJS.ProcessEnv): Promise<Process> {
  return startCli(['worker', '--redis', url, ...args], env).says(/"msg":"ready"/);
}

export async function compileModel(out: string, args: readonly string[]): Promise<void> {
  const compile = startCli(['compile', '--out', out, ...args]);
  if ((await compile.ended) !== 0) throw new Error(`The model did not compile:\n${compile.stderr}`);
}

export async function stopAllProcesses(): Promise<void> {
  const closing = [...alive].map((child) => once(child, 'close'));
  for (const child of alive) child.kill('SIGKILL');
  await Promise.all(closing);
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/** A private redis-server on a free loopback port. */
export class RedisServer {
  readonly url: string;
  private readonly folder = mkdtempSync(join(tmpdir(), 'ciphermax-redis-'));
  private process?: Process;

  private constructor(
    readonly port: number,
    private readonly settings: readonly string[],
  ) {
    this.url = `redis://127.0.0.1:${port}`;
  }

  /** `settings` gives flags for redis-server, which override ours. */
  static async start(settings: (port: number) => readonly string[] = () => []): Promise<RedisServer> {
    const port = await freePort();
    const server = new RedisServer(port, settings(port));
    await server.resume().catch(async (error: unknown) => {
      await server.close();
      throw error;
    });
    return server;
  }

  get running(): boolean {
    return this.process?.running === true;
  }

  /** Stops it dead. Its data survives only with `--appendonly yes`, and not then if `wipe` is set. */
  async kill({ wipe = false } = {}): Promise<void> {
    await this.process?.stop();
    if (wipe) for (const name of readdirSync(this.folder)) rmSync(join(this.folder, name), { recursive: true });
  }

  async resume(): Promise<void> {
    const ours = ['--bind', '127.0.0.1', '--port', String(this.port), '--dir', this.folder, '--save', ''];
    // A rewrite of the log is a child process, which a kill would leave behind.
    this.process = new Process('redis-server', [...ours, '--auto-aof-rewrite-percentage', '0', ...this.settings]);
    await this.process.says(/Ready to accept connections/i).catch((error: unknown) => {
      if (this.process!.child.pid !== undefined) throw error;
      throw new Error('redis-server is not installed. Run `apt-get install redis-server` or `brew install redis`.');
    });
  }

  async close(): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true });
  }
}
