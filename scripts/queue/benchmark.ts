// Measures what the queue adds to a layer, and what a batch saves, with Redis and one worker on this machine.
//   npx tsx scripts/queue/benchmark.ts [--only layer|batch] [--params n16] [--threads 1] [--repeats 3] [--singles 16]
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { SoftmaxOptions } from '../../attention/service/service.js';
import { integerParser } from '../../cli/options.js';
import { runBatch } from '../../index.js';
import { badArgument } from '../../support/errors.js';
import { openSoftmaxService } from '../../service.js';
import { median } from '../../bench/meter.js';
import type { Progress } from '../../support/progress.js';
import { RedisServer, startWorker, stopAllProcesses } from './processes.js';
import { bitsOf, SAMPLE_PROMPTS, sampleRequest } from './sample.js';

const text = (value: string): { type: 'string'; default: string } => ({ type: 'string', default: value });
const { values } = parseArgs({
  options: { only: text(''), params: text('n16'), threads: text('1'), repeats: text('3'), singles: text('16') },
});
if (!['', 'layer', 'batch'].includes(values.only)) throw badArgument('--only', 'layer or batch', values.only);
const threads = integerParser('--threads', 1)(values.threads);
const repeats = integerParser('--repeats', 1)(values.repeats);
const singles = integerParser('--singles', 1, SAMPLE_PROMPTS.length)(values.singles);
const common: SoftmaxOptions = { params: values.params, threads, onProgress() {} };
const round = (value: number): number => Math.round(value * 1000) / 1000;

/** From scores to probabilities, in turns, after one run on each side that puts the keys in place. */
async function timeLayer(redis: string): Promise<object> {
  const request = sampleRequest(1, 4096, 128, 128);
  const services = [
    await openSoftmaxService({ ...common, device: 'cpu' }),
    await openSoftmaxService({ ...common, redis }),
  ];
  const seconds: number[][] = [[], []];
  let worstBits = Infinity;
  try {
    for (let turn = 0; turn <= repeats; turn++) {
      for (const [side, service] of services.entries()) {
        const started = performance.now();
        const result = await service.run(request);
        if (turn > 0) seconds[side].push(round((performance.now() - started) / 1000));
        worstBits = Math.min(worstBits, bitsOf(request, result));
      }
    }
  } finally {
    await Promise.all(services.map((service) => service.close()));
  }
  const [localSeconds, queuedSeconds] = seconds;
  const overhead = round(median(queuedSeconds) / median(localSeconds) - 1);
  return { localSeconds, queuedSeconds, overhead, worstBits: round(worstBits) };
}

interface BatchRun {
  readonly seconds: number;
  readonly lines: string[];
  /** Whether keys were made or sent, which spoils the timing. */
  readonly cold: boolean;
}

/** One new token for each prompt, timed from when the model has loaded. */
async function runPrompts(redis: string, prompts: readonly string[], batchSize: number): Promise<BatchRun> {
  const out = join(mkdtempSync(join(folder, 'run-')), 'out.jsonl');
  const times: number[] = [];
  let cold = false;
  const onProgress = (progress: Progress): void => {
    if (progress.status === 'batch') times.push(performance.now());
    cold ||= progress.status === 'keys' || (progress.status === 'waiting' && progress.message.startsWith('Sending'));
  };
  const { errors } = await runBatch(prompts, { ...common, onProgress, redis, out, batchSize, maxNewTokens: 1 });
  if (errors > 0) throw new Error(`${errors} prompts failed:\n${readFileSync(out, 'utf8')}`);
  return { seconds: round((times.at(-1)! - times[0]) / 1000), lines: readFileSync(out, 'utf8').split('\n'), cold };
}

async function timeBatch(redis: string): Promise<object> {
  const warm = async (prompts: readonly string[], batchSize: number): Promise<BatchRun> => {
    const run = await runPrompts(redis, prompts, batchSize);
    return run.cold ? runPrompts(redis, prompts, batchSize) : run;
  };
  const total = SAMPLE_PROMPTS.length;
  const together = await warm(SAMPLE_PROMPTS, total);
  // The shortest and the longest prompt should bring in every key that the others need.
  const byLength = SAMPLE_PROMPTS.slice(0, singles).sort((a, b) => a.length - b.length);
  await runPrompts(redis, [byLength[0], byLength.at(-1)!], 1);
  const alone = await warm(SAMPLE_PROMPTS.slice(0, singles), 1);
  const oneByOneSeconds = round((alone.seconds * total) / singles);
  return {
    prompts: total,
    batchedSeconds: together.seconds,
    [singles === total ? 'oneByOneSeconds' : `oneByOneSecondsEstimatedFrom${singles}`]: oneByOneSeconds,
    ratio: round(together.seconds / oneByOneSeconds),
    sameText: alone.lines.every((line) => together.lines.includes(line)),
  };
}

const folder = mkdtempSync(join(tmpdir(), 'ciphermax-benchmark-'));
const server = await RedisServer.start();
try {
  await startWorker(server.url, ['--params', values.params, '--device=cpu', `--threads=${threads}`]);
  console.log(JSON.stringify({ cpu: cpus()[0].model, params: values.params, threads }));
  if (values.only !== 'batch') console.log(JSON.stringify({ layer: await timeLayer(server.url) }));
  if (values.only !== 'layer') console.log(JSON.stringify({ batch: await timeBatch(server.url) }));
} finally {
  await stopAllProcesses();
  await server.close();
  rmSync(folder, { recursive: true, force: true });
}
