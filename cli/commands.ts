// The commands, in the order of the help.
import { registerBatch } from './commands/batch.js';
import { registerBench } from './commands/bench.js';
import { registerCalibrate } from './commands/calibrate.js';
import { registerCompile } from './commands/compile.js';
import { registerDecrypt } from './commands/decrypt.js';
import { registerDoctor } from './commands/doctor.js';
import { registerEncrypt } from './commands/encrypt.js';
import { registerEval } from './commands/eval.js';
import { registerFidelity } from './commands/fidelity.js';
import { registerGenerate } from './commands/generate.js';
import { registerKeygen } from './commands/keygen.js';
import { registerKeys } from './commands/keys.js';
import { registerPlan } from './commands/plan.js';
import { registerSoftmax } from './commands/softmax.js';
import { registerStatus } from './commands/status.js';
import { registerWorker } from './commands/worker.js';
import type { RegisterCommand } from './command.js';

export const COMMANDS: readonly RegisterCommand[] = [
  registerGenerate,
  registerSoftmax,
  registerPlan,
  registerKeygen,
  registerEncrypt,
  registerEval,
  registerDecrypt,
  registerCalibrate,
  registerCompile,
  registerFidelity,
  registerBatch,
  registerWorker,
  registerStatus,
  registerKeys,
  registerDoctor,
  registerBench,
];
