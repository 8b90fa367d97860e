#!/usr/bin/env node
import { registerBatch } from './commands/batch.js';
import { registerCalibrate } from './commands/calibrate.js';
import { registerFidelity } from './commands/fidelity.js';
import { registerGenerate } from './commands/generate.js';
import { registerSoftmax } from './commands/softmax.js';
import { registerStatus } from './commands/status.js';
import { registerWorker } from './commands/worker.js';
import { runCommandLine } from './run.js';

await runCommandLine([
  registerGenerate,
  registerSoftmax,
  registerCalibrate,
  registerFidelity,
  registerWorker,
  registerStatus,
  registerBatch,
]);
