// A gateway as a process of its own, for the tests, the soak and the benchmark.
import { execFileSync } from 'node:child_process';
import { type Process, startCli } from '../queue/processes.js';

export interface RunningGateway {
  readonly process: Process;
  readonly url: string;
}

export function residentMegabytes({ child }: Process): number {
  return Number(execFileSync('ps', ['-o', 'rss=', '-p', String(child.pid)])) / 1000;
}

/** `args` follow `serve`. Without `--port` among them it takes any free one. */
export async function startGateway(args: readonly string[], env?: NodeJS.ProcessEnv): Promise<RunningGateway> {
  const process = await startCli(['serve', '--port', '0', ...args], env).says(/"msg":"ready"}\n/);
  return { process, url: process.logs('ready')[0].url as string };
}
