// Runs toy-ring jobs from two clients with different keys while workers and Redis are killed at random, and checks
// every result against the plain softmax.
//   npx tsx scripts/queue/soak.ts [--jobs 500] [--seed 1]
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { integerParser } from '../../cli/options.js';
import { Connection } from '../../queue/connection.js';
import { readStatus } from '../../queue/status.js';
import { openSoftmaxService } from '../../service.js';
import { type Process, RedisServer, startWorker, stopAllProcesses } from './processes.js';
import { bitsOf, sampleRequest, uniforms } from './sample.js';

const LOCK_SECONDS = 4;
const WORKER_FLAGS = ['--params=insecure-n12', '--device=cpu', '--threads=1', `--lock=${LOCK_SECONDS}`, '--grace=0'];
const CALLERS_PER_CLIENT = 3;
const LEAST_BITS = 16;
/** A job that is lost must fail the soak, not hang it. */
const JOB_DEADLINE_MS = 300_000;
const SHAPES = [
  [4, 8],
  [16, 16],
  [64, 32],
] as const;
const MISHAPS = ['kill a worker', 'kill a worker', 'stop a worker', 'freeze a worker', 'restart Redis', 'wipe Redis'];

const { values } = parseArgs({
  options: { jobs: { type: 'string', default: '500' }, seed: { type: 'string', default: '1' } },
});
const jobs = integerParser('--jobs', 1)(values.jobs);
const folder = mkdtempSync(join(tmpdir(), 'ciphermax-soak-'));
const redis = await RedisServer.start(() => ['--appendonly', 'yes']);
const everyWorker: Process[] = [];
const tally = { right: 0, worstBits: Infinity, failures: [] as string[], mishaps: {} as Record<string, number> };
let submitted = 0;

async function hire(): Promise<Process> {
  const worker = await startWorker(redis.url, WORKER_FLAGS);
  everyWorker.push(worker);
  return worker;
}

/** Returns the function that runs its share of the jobs. */
async function openClient(name: string): Promise<() => Promise<void>> {
  const options = { redis: redis.url, params: 'insecure-n12', keys: join(folder, name), threads: 1, mergeWait: 0 };
  const service = await openSoftmaxService({ ...options, onProgress() {} });
  const call = async (): Promise<void> => {
    while (submitted < jobs) {
      const index = submitted++;
      const [rows, dim] = SHAPES[index % SHAPES.length];
      const request = sampleRequest(index, rows, dim);
      try {
        const bits = bitsOf(request, await service.run({ ...request, signal: AbortSignal.timeout(JOB_DEADLINE_MS) }));
        if (!(bits >= LEAST_BITS)) throw new Error(`only ${bits} bits are right`);
        tally.worstBits = Math.min(tally.worstBits, bits);
        if (++tally.right % 50 === 0) console.error(`${tally.right} of ${jobs} jobs`);
      } catch (error) {
        tally.failures.push(`job ${index}: ${(error as Error).message}`);
      }
    }
  };
  return () => Promise.all(Array.from({ length: CALLERS_PER_CLIENT }, call)).then(() => service.close());
}

async function makeTrouble(workers: Process[], signal: AbortSignal): Promise<void> {
  for (let turn = 0; ; turn++) {
    const [when, what, whom] = uniforms(`${values.seed} ${turn}`, 3);
    await sleep(1000 + 5000 * when, undefined, { signal }).catch(() => {});
    if (signal.aborted) return;
    const mishap = MISHAPS[Math.floor(what * MISHAPS.length)];
    const index = Math.floor(whom * workers.length);
    tally.mishaps[mishap] = (tally.mishaps[mishap] ?? 0) + 1;
    if (!workers.every(({ running }) => running)) tally.failures.push('a worker ended by itself');
    if (mishap.endsWith('Redis')) {
      await redis.kill({ wipe: mishap === 'wipe Redis' });
      await redis.resume();
    } else if (mishap === 'freeze a worker') {
      workers[index].child.kill('SIGSTOP');
      await sleep(2000 * LOCK_SECONDS);
      workers[index].child.kill('SIGCONT');
    } else {
      const code = await workers[index].stop(mishap === 'kill a worker' ? 'SIGKILL' : 'SIGTERM');
      if (code) tally.failures.push(`a worker exited with ${code} on SIGTERM`);
      workers[index] = await hire();
    }
  }
}

/** An upload that a kill cut short is allowed to stay until it expires. */
async function checkLeftovers(): Promise<void> {
  await sleep(3000 * LOCK_SECONDS);
  const { jobs: left } = await readStatus(redis.url);
  if (left.waiting + left.active + left.failed > 0) tally.failures.push(`jobs are left: ${JSON.stringify(left)}`);
  const connection = await Connection.open(redis.url);
  for (const name of await connection.redis.keys('ciphermax:blob:*')) {
    const mayStay = /:(key|draft):/.test(name) && (await connection.redis.pttl(name)) !== -1;
    if (!mayStay) tally.failures.push(`${name} is left`);
  }
  connection.close();
}

try {
  const started = performance.now();
  const workers = await Promise.all([hire(), hire()]);
  const clients = await Promise.all(['first', 'second'].map(openClient));
  const finished = new AbortController();
  const work = Promise.all(clients.map((run) => run())).finally(() => finished.abort());
  await Promise.all([work, makeTrouble(workers, finished.signal)]);
  await checkLeftovers();
  const outcomes: Record<string, number> = {};
  for (const { outcome } of everyWorker.flatMap((worker) => worker.logs('job ended'))) {
    outcomes[outcome as string] = (outcomes[outcome as string] ?? 0) + 1;
  }
  const seconds = Math.round((performance.now() - started) / 1000);
  console.log(JSON.stringify({ jobs, seconds, ...tally, outcomes }, undefined, 2));
  process.exitCode = tally.right === jobs && tally.failures.length === 0 ? 0 : 1;
} finally {
  await stopAllProcesses();
  await redis.close();
  rmSync(folder, { recursive: true, force: true });
}
