import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../support/paths.js';

/** Starts a TypeScript entry point, given from the package's root, as a process. */
export function spawnCli(entry: string, args: string[]) {
  const child = spawn(process.execPath, ['--import', 'tsx', join(PACKAGE_ROOT, entry), ...args], { cwd: PACKAGE_ROOT });
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (chunk) => (output.stdout += chunk));
  child.stderr.on('data', (chunk) => (output.stderr += chunk));
  return { child, ended: once(child, 'close').then(([code]) => ({ code, ...output })) };
}
