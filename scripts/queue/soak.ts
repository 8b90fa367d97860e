// Runs toy-ring jobs from two clients with different keys while workers and Redis are killed at random, and checks
// every result against the plain softmax. Meanwhile a third client generates with the demo model, wholly encrypted.
//   npx tsx scripts/queue/soak.ts [--jobs 500] [--tokens 12] [--seed 1]
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { integerParser } from '../../cli/options.js';
import { tokenize } from '../../plugin/host.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { encryptedSequences, plainSequences, type SequenceStep } from '../../plugin/tasks/sequences.js';
import { Connection } from '../../queue/connection.js';
import { readStatus } from '../../queue/status.js';
import { openEncryptedDecoder, openSoftmaxService } from '../../service.js';
import { compileModel, type Process, RedisServer, startWorker, stopAllProcesses } from './processes.js';
import { bitsOf, SAMPLE_PROMPTS, sampleRequest, uniforms } from './sample.js';

const LOCK_SECONDS = 4;
const WORKER_FLAGS = ['--params=insecure-n12', '--device=cpu', '--threads=1', `--lock=${LOCK_SECONDS}`, '--grace=0'];
const CALLERS_PER_CLIENT = 3;
const LEAST_BITS = 16;
const MOST_LOGIT_ERROR = 0.05;
const TOKENS_PER_CONVERSATION = 4;
/** A job fails at the fourth death of its worker. */
const MISHAPS_PER_STEP = 3;
/** A job that is lost must fail the soak, not hang it. */
const JOB_DEADLINE_MS = 300_000;
const SHAPES = [
  [4, 8],
  [16, 16],
  [64, 32],
] as const;
const MISHAPS = ['kill a worker', 'kill a worker', 'stop a worker', 'freeze a worker', 'restart Redis', 'wipe Redis'];

const { values } = parseArgs({
  options: {
    jobs: { type: 'string', default: '500' },
    tokens: { type: 'string', default: '12' },
    seed: { type: 'string', default: '1' },
  },
});
const jobs = integerParser('--jobs', 1)(values.jobs);
const tokens = integerParser('--tokens', 0)(values.tokens);
const folder = mkdtempSync(join(tmpdir(), 'ciphermax-soak-'));
await compileModel(folder, ['--params=insecure-n12', '--context=32']);
const redis = await RedisServer.start(() => ['--appendonly', 'yes']);
const everyWorker: Process[] = [];
const tally = { right: 0, worstBits: Infinity, failures: [] as string[], mishaps: {} as Record<string, number> };
const model = { rightTokens: 0, worstLogitError: 0 };
let submitted = 0;
let generating = true;

async function hire(): Promise<Process> {
  const worker = await startWorker(redis.url, [...WORKER_FLAGS, '--model', join(folder, 'server')]);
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

/** Checks every logit of every token against the model in floats. */
async function openModelClient(): Promise<() => Promise<void>> {
  const options = { params: 'insecure-n12', keys: join(folder, 'third'), threads: 1, onProgress() {} };
  const signal = AbortSignal.timeout(tokens * JOB_DEADLINE_MS);
  const opened = await openChosenModel({ model: join(folder, 'client') }, { ...options, redis: redis.url, signal });
  const encrypted = await encryptedSequences(opened, openEncryptedDecoder);
  const plain = plainSequences(await openChosenModel({ model: join(folder, 'server') }, options), 'the soak');
  const converse = async (): Promise<void> => {
    let [actual, expected]: (SequenceStep | undefined)[] = [];
    for (let index = 0; index < tokens; index++) {
      if (index % TOKENS_PER_CONVERSATION === 0) actual = expected = undefined;
      const next = expected
        ? [expected.logits.indexOf(Math.max(...expected.logits))]
        : tokenize(opened.tokenizer!, SAMPLE_PROMPTS[index % SAMPLE_PROMPTS.length]);
      expected = await plain.advance(next, expected?.conversation);
      actual = await encrypted.advance(next, actual?.conversation);
      const { logits } = actual;
      const error = Math.max(...expected.logits.map((logit, i) => Math.abs(logit - logits[i])));
      if (!(error <= MOST_LOGIT_ERROR)) throw new Error(`a logit is off by ${error}`);
      model.worstLogitError = Math.max(model.worstLogitError, error);
      console.error(`${++model.rightTokens} of ${tokens} tokens`);
    }
  };
  const fail = (error: Error): void => void tally.failures.push(`token ${model.rightTokens}: ${error.message}`);
  return () =>
    converse()
      .catch(fail)
      .then(() => {
        generating = false;
        return encrypted.close();
      });
}

/** A step of the model can take longer than the time between mishaps, and would then never end. */
async function awaitJobDone(signal: AbortSignal): Promise<void> {
  const done = (): number =>
    everyWorker
      .flatMap((worker) => worker.logs('job ended'))
      .filter(({ outcome, model }) => outcome === 'done' && model).length;
  const before = done();
  while (generating && !signal.aborted && done() === before) await sleep(200);
}

async function makeTrouble(workers: Process[], signal: AbortSignal): Promise<void> {
  for (let turn = 0; ; turn++) {
    if (turn % MISHAPS_PER_STEP === 0 && turn > 0) await awaitJobDone(signal);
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

/** What a kill cut short is allowed to stay until it expires: an upload, or some ciphertexts of a result. */
async function checkLeftovers(): Promise<void> {
  await sleep(3000 * LOCK_SECONDS);
  const { jobs: left } = await readStatus(redis.url);
  if (left.waiting + left.active + left.failed > 0) tally.failures.push(`jobs are left: ${JSON.stringify(left)}`);
  const connection = await Connection.open(redis.url);
  for (const name of await connection.redis.keys('ciphermax:blob:*')) {
    const mayStay = /:(key|draft|ciphertext):/.test(name) && (await connection.redis.pttl(name)) !== -1;
    if (!mayStay) tally.failures.push(`${name} is left`);
  }
  connection.close();
}

try {
  const started = performance.now();
  const workers = await Promise.all([hire(), hire()]);
  const clients = await Promise.all([...['first', 'second'].map(openClient), openModelClient()]);
  const finished = new AbortController();
  const work = Promise.all(clients.map((run) => run())).finally(() => finished.abort());
  await Promise.all([work, makeTrouble(workers, finished.signal)]);
  await checkLeftovers();
  const outcomes: Record<string, number> = {};
  for (const { outcome } of everyWorker.flatMap((worker) => worker.logs('job ended'))) {
    outcomes[outcome as string] = (outcomes[outcome as string] ?? 0) + 1;
  }
  const seconds = Math.round((performance.now() - started) / 1000);
  console.log(JSON.stringify({ jobs, seconds, ...tally, ...model, outcomes }, undefined, 2));
  process.exitCode = tally.right === jobs && tally.failures.length === 0 ? 0 : 1;
} finally {
  await stopAllProcesses();
  await redis.close();
  rmSync(folder, { recursive: true, force: true });
}
