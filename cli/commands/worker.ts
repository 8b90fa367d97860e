import type { Command } from 'commander';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, integerParser, requiredRedisOption, type SharedFlags } from '../options.js';

interface Flags extends Pick<SharedFlags, 'device' | 'threads' | 'params'> {
  readonly redis: string;
  readonly model?: readonly string[];
  readonly ciphertextCache: number;
  readonly keyCache?: number;
  readonly lock: number;
  readonly grace: number;
  readonly stall: number;
  readonly maxWork: number;
  readonly metricsPort?: number;
}

/** After the grace period: for handing back the job, signing out and closing the device. */
const WIND_DOWN_SECONDS = 10;
/** Half an hour, where the heaviest softmax is under a minute and a step of a whole model is a few. */
const MAX_WORK_SECONDS = 1800;
/** An operation takes well under a second, but a driver may compile a kernel at its first launch. */
const STALL_SECONDS = 120;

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
    .option('--key-cache <MiB>', "the memory for clients' evaluation keys", integerParser('--key-cache', 1, 2 ** 24))
    .option('--lock <seconds>', 'how long this worker may be silent before it loses its job', seconds('--lock', 1), 20)
    .option('--grace <seconds>', 'how long a job may go on after SIGTERM', seconds('--grace', 0), 20)
    .option('--stall <seconds>', 'how long the device may make no progress', seconds('--stall', 1), STALL_SECONDS)
    .option(
      '--max-work <seconds>',
      'refuse a job that is more work than this, in estimated seconds of one core',
      integerParser('--max-work', 1, 2 ** 30),
      MAX_WORK_SECONDS,
    )
    .option('--metrics-port <n>', 'serve Prometheus metrics on 127.0.0.1', integerParser('--metrics-port', 0, 65_535));
  addSharedOptions(command, ['device', 'threads', 'params']).action((flags: Flags) => runWorker(flags, context));
}

async function runWorker(flags: Flags, context: CommandContext): Promise<void> {
  const { device, threads, params, keyCache, metricsPort } = flags;
  const { signal } = context;
  context.runUntilStopped(flags.grace + WIND_DOWN_SECONDS);
  // Other commands should not pay for loading these.
  const [
    { pino, destination },
    { Connection },
    { serveQueue },
    { serveMetrics },
    { openLocalWorker },
    { openServerHalf },
  ] = await Promise.all([
    import('pino'),
    import('../../queue/connection.js'),
    import('../../queue/consumer.js'),
    import('../../queue/metrics.js'),
    import('../../service.js'),
    import('../../models/files/folders.js'),
  ]);
  const formatters = { level: (level: string) => ({ level }) };
  const log = pino({ formatters, timestamp: pino.stdTimeFunctions.isoTime }, destination({ fd: 2, sync: true }));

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
    const keyCacheBytes = keyCache && keyCache * 2 ** 20;
    const limits = { keyCacheBytes, maxWorkSeconds: flags.maxWork, stallMs: flags.stall * 1000 };
    const onWarning = (message: string): void => log.warn(message);
    const evaluator = keep(await openLocalWorker({ device, threads, params, models, ...limits, onWarning }));
    // Only a signal ends a process whose thread hangs in a driver.
    process.once('exit', () => evaluator.isStuck() && process.kill(process.pid, 'SIGKILL'));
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
