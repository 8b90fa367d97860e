import type { RegisterCommand } from './command.js';

/** In the order of the help. */
const COMMANDS: Record<string, () => Promise<RegisterCommand>> = {
  generate: async () => (await import('./commands/generate.js')).registerGenerate,
  embed: async () => (await import('./commands/embed.js')).registerEmbed,
  classify: async () => (await import('./commands/classify.js')).registerClassify,
  proxy: async () => (await import('./commands/proxy.js')).registerProxy,
  estimate: async () => (await import('./commands/estimate.js')).registerEstimate,
  softmax: async () => (await import('./commands/softmax.js')).registerSoftmax,
  plan: async () => (await import('./commands/plan.js')).registerPlan,
  keygen: async () => (await import('./commands/keygen.js')).registerKeygen,
  encrypt: async () => (await import('./commands/encrypt.js')).registerEncrypt,
  eval: async () => (await import('./commands/eval.js')).registerEval,
  decrypt: async () => (await import('./commands/decrypt.js')).registerDecrypt,
  calibrate: async () => (await import('./commands/calibrate.js')).registerCalibrate,
  compile: async () => (await import('./commands/compile.js')).registerCompile,
  fidelity: async () => (await import('./commands/fidelity.js')).registerFidelity,
  batch: async () => (await import('./commands/batch.js')).registerBatch,
  serve: async () => (await import('./commands/serve.js')).registerServe,
  user: async () => (await import('./commands/user.js')).registerUser,
  worker: async () => (await import('./commands/worker.js')).registerWorker,
  status: async () => (await import('./commands/status.js')).registerStatus,
  keys: async () => (await import('./commands/keys.js')).registerKeys,
  doctor: async () => (await import('./commands/doctor.js')).registerDoctor,
  bench: async () => (await import('./commands/bench.js')).registerBench,
};

/** The command of this name alone, or all if there is none. Loading them all takes longer than some take to run. */
export function loadCommands(name: string | undefined): Promise<RegisterCommand[]> {
  const loaders = name !== undefined && Object.hasOwn(COMMANDS, name) ? [COMMANDS[name]] : Object.values(COMMANDS);
  return Promise.all(loaders.map((load) => load()));
}
