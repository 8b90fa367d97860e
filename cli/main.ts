#!/usr/bin/env node
import { checkProcessLimits } from '../support/memory.js';

/**
 * Under a low `ulimit`, V8 would abort as it loads the commands. They take about 60 MB, part of it from the heap's
 * reserve.
 */
const CODE_BYTES = 48e6;
/** V8's four helpers, which compile that code. */
const WAKING_THREADS = 4;

try {
  checkProcessLimits('Starting', CODE_BYTES, WAKING_THREADS);
} catch (error) {
  process.stderr.write(`error: ${(error as Error).message}\n`);
  process.exit(1);
}
const [{ runCommandLine }, { loadCommands }] = await Promise.all([import('./run.js'), import('./commands.js')]);
await runCommandLine(await loadCommands(process.argv[2]));
