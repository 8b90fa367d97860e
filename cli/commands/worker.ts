import type { Command } from 'commander';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, integerParser, requiredRedisOption, type SharedFlags } from '../options.js';
import {
  addEvaluatorOptions,
  endIfStuck,
  type EvaluatorFlags,
  evaluatorOptions,
  openLog,
  WIND_DOWN_SECONDS,
} from '../serving.js';

interface Flags extends EvaluatorFlags, Pick<SharedFlags, 'device' | 'threads' | 'params'> {
  readonly redis: string;
  readonly model?: readonly string[];
  readonly ciphertextCache: number;
  readonly lock: number;
  readonly grace: number;
  readonly metricsPort?: number;
}

/** About 200 ciphertexts of a cache at n16: a model of 30 layers has 60 or more, and each token makes 60 new ones. */
const CIPHERTEXT_CACHE_MIB = 1024;

export function registerWorker(program: Command, context: CommandContext): void {
  const seconds = (flag: string, min: number): ((text: string) => number) => integerParser(flag, min, 86_400);
  const command = addCommand(program, 'worker', 'serve encrypted jobs from a Redis queue', [
    'worker --redis redis://localhost:6379',
    'worker --redis redis://localhost:6379 --model compiled/server',
    'worker --redis rediss://worker@queue.example.com:6380 --device opencl --metrics-port 9464',
  ])
    .addOption(requiredRedisOption())
    .option(
      '--model <dir>',
      'serve the server half of a compiled model too; can be repeated',
      (folder: string, earlier: string[] = []) => [...earlier, folder],
    )
    .option(
      '--ciphertext-cache <MiB>',
      "the memory for conversations' ciphertexts",
      integerParser('--ciphertext-cache', 0, 2 ** 24),
      CIPHERTEXT_CACHE_MIB,
    )
    .option('--lock <seconds>', 'how long this worker may be silent before it loses its job', seconds('--lock', 1), 20)
    .option('--grace <seconds>', 'how long a job may go on after SIGTERM', seconds('--grace', 0), 20)
    .option('--metrics-port <n>', 'serve Prometheus metrics on 127.0.0.1', integerParser('--metrics-port', 0, 65_535));
  addSharedOptions(addEvaluatorOptions(command), ['device', 'threads', 'params']).action((flags: Flags) =>
    runWorker(flags, context),
  );
}

async function runWorker(flags: Flags, context: CommandContext): Promise<void> {
  const { device, threads, params, metricsPort } = flags;
  const { signal } = context;
  context.runUntilStopped(flags.grace + WIND_DOWN_SECONDS);
  // Other commands should not pay for loading these.
  const [log, { Connection }, { serveQueue }, { serveMetrics }, { openLocalWorker }, { openServerHalf }] =
    await Promise.all([
      openLog(),
      import('../../queue/connection.js'),
      import('../../queue/consumer.js'),
      import('../../queue/metrics.js'),
      import('../../service.js'),
      import('../../models/files/folders.js'),
    ]);

  const models = await Promise.all((flags.model ?? []).map((folder) => openServerHalf(folder, signal)));
  for (const { digest, files } of models) log.info({ model: digest, folder: files.folder }, 'serving model');

  const opened: { close(): unknown }[] = [];
  const keep = <T extends { close(): unknown }>(part: T): T => {
    opened.unshift(part);
    return part;
  };
  try {
    const connection = keep(await Connection.open(flags.redis, signal));
    const metrics = metricsPort === undefined ? undefined : keep(await serveMetrics(metricsPort, connection));
    if (metrics) log.info({ url: metrics.url }, 'serving metrics');
    const evaluator = keep(await openLocalWorker({ device, threads, params, models, ...evaluatorOptions(flags, log) }));
    endIfStuck(evaluator);
    const lockMs = flags.lock * 1000;
    const graceMs = flags.grace * 1000;
    const served = {
      models: models.map(({ digest }) => digest),
      ciphertextCacheBytes: flags.ciphertextCache * 2 ** 20,
    };
    await serveQueue(connection, { evaluator, ...served, log, metrics, lockMs, graceMs, signal });
  } finally {
    for (const part of opened) await part.close();
  }
}
