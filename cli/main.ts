#!/usr/bin/env node
import { registerStatus } from './commands/status.js';
import { registerWorker } from './commands/worker.js';
import { runCommandLine } from './run.js';

await runCommandLine([registerWorker, registerStatus]);
