// Measures what the queue adds to a token of a whole model, the bytes that the token moves, and what a batch saves. It
// compiles the model, and runs Redis and one worker on this machine.
//   npx tsx scripts/queue/model-benchmark.ts MODEL_FOLDER [--only token|batch] [--params n16] [--threads 1]
//     [--repeats 2] [--singles 1] [--keys FOLDER]
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { median } from '../../bench/meter.js';
import { integerParser } from '../../cli/options.js';
import { runBatch } from '../../index.js';
import { generateIds, tokenize } from '../../plugin/host.js';
import { decodeContinuation } from '../../plugin/chat.js';
import { hostModel } from '../../plugin/tasks/host-model.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { encryptedSequences, plainSequences, type SequenceStep } from '../../plugin/tasks/sequences.js';
import { Connection } from '../../queue/connection.js';
import { openEncryptedDecoder } from '../../service.js';
import { badArgument } from '../../support/errors.js';
import type { Progress } from '../../support/progress.js';
import { compileModel, type Process, RedisServer, startWorker, stopAllProcesses } from './processes.js';
import { SAMPLE_PROMPTS } from './sample.js';

const text = (value: string): { type: 'string'; default: string } => ({ type: 'string', default: value });
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    only: text(''),
    params: text('n16'),
    threads: text('1'),
    repeats: text('2'),
    singles: text('1'),
    keys: text(''),
  },
});
if (positionals.length !== 1) throw badArgument('the arguments', "one model's folder", positionals.length);
if (!['', 'token', 'batch'].includes(values.only)) throw badArgument('--only', 'token or batch', values.only);
const threads = integerParser('--threads', 1)(values.threads);
const repeats = integerParser('--repeats', 1, 12)(values.repeats);
const singles = integerParser('--singles', 1, SAMPLE_PROMPTS.length)(values.singles);
const STORY =
  'Once upon a time there was a little girl who loved to play in the park with her dog and her two big brothers.';
/** Room for every prompt and its further tokens. */
const CONTEXT = 64;
/** The worker keeps every key that this run sends it, so that no timed step fetches one. */
const KEY_CACHE_MIB = 16_384;

const folder = mkdtempSync(join(tmpdir(), 'ciphermax-benchmark-'));
const [clientHalf, serverHalf] = ['client', 'server'].map((half) => join(folder, half));
const common = { params: values.params, threads, keys: values.keys || join(folder, 'keys'), onProgress(): void {} };
const round = (value: number): number => Number(value.toPrecision(3));
const sum = (numbers: readonly number[]): number => numbers.reduce((a, b) => a + b, 0);
const argmax = (logits: Float32Array): number => logits.reduce((best, x, i) => (x > logits[best] ? i : best), 0);

/** All bytes so far, by who sent them to whom. The client's are those of Redis less the worker's blobs. */
async function traffic(url: string, worker: Process): Promise<Record<string, number>> {
  // A client can have its result before the worker has logged it.
  while (worker.logs('job ended').length < worker.logs('job started').length) await sleep(10);
  const connection = await Connection.open(url);
  const info = await connection.redis.info('stats').finally(() => connection.close());
  const ofRedis = (way: string): number => Number(new RegExp(`total_net_${way}_bytes:(\\d+)`).exec(info)![1]);
  const ofWorker = (kind: string): number => sum(worker.logs('job ended').map((line) => line[kind] as number));
  const keys = ofWorker('keyBytes');
  const result = ofWorker('resultBytes');
  return {
    clientToRedis: ofRedis('input') - result,
    redisToWorker: ofWorker('inputBytes') + keys,
    workerToRedis: result,
    redisToClient: ofRedis('output') - ofWorker('inputBytes') - keys,
    keysToWorker: keys,
    jobs: worker.logs('job ended').length,
  };
}

/**
 * The same further tokens in this process and through the queue, in turns. They follow a public prefix and one private
 * token, which is the shortest way to an encrypted cache. A turn that needs a new key is not counted.
 */
async function timeToken(redis: string, worker: Process): Promise<object> {
  const opened = await Promise.all([
    openChosenModel({ model: serverHalf }, { ...common, device: 'cpu' }),
    openChosenModel({ model: clientHalf }, { ...common, redis }),
  ]);
  const plain = plainSequences(opened[0], 'the benchmark');
  const sides = await Promise.all(opened.map((model) => encryptedSequences(model, openEncryptedDecoder)));
  // With 18 rows or more, the cache stays below the next power of two, where a step has other keys, for 14 tokens.
  const prompt = tokenize(opened[0].tokenizer!, STORY).slice(0, 18);
  const turns: { seconds: number[]; bytes: Record<string, number> }[] = [];
  let worstLogitError = 0;
  try {
    let expected: SequenceStep = await plain.advance(prompt);
    const conversations = sides.map((side) => side.together(prompt.slice(0, -1)));
    for (const advance of conversations) await advance([prompt.slice(-1)]);
    while (turns.length < repeats) {
      const token = argmax(expected.logits);
      expected = await plain.advance([token], expected.conversation);
      const before = await traffic(redis, worker);
      const seconds = [0, 0];
      for (const side of turns.length % 2 === 0 ? [0, 1] : [1, 0]) {
        const started = performance.now();
        const [logits] = await conversations[side]([[token]]);
        seconds[side] = (performance.now() - started) / 1000;
        worstLogitError = logits.reduce(
          (worst, x, i) => Math.max(worst, Math.abs(x - expected.logits[i])),
          worstLogitError,
        );
      }
      const after = await traffic(redis, worker);
      const bytes = Object.fromEntries(Object.keys(after).map((name) => [name, after[name] - before[name]]));
      console.error(JSON.stringify({ seconds: seconds.map(round), ...bytes }));
      if (bytes.keysToWorker === 0) turns.push({ seconds, bytes });
    }
  } finally {
    await Promise.all(sides.map((side) => side.close()));
  }
  const [localSeconds, queuedSeconds] = [0, 1].map((side) => turns.map(({ seconds }) => seconds[side]));
  return {
    localSeconds: localSeconds.map(round),
    queuedSeconds: queuedSeconds.map(round),
    overhead: round(median(queuedSeconds) / median(localSeconds) - 1),
    lastToken: turns.at(-1)!.bytes,
    worstLogitError: round(worstLogitError),
  };
}

interface BatchRun {
  readonly seconds: number;
  readonly texts: Map<number, string>;
  /** Whether the worker had to fetch keys, which spoils the timing. */
  readonly cold: boolean;
}

/** One new token for each prompt, timed from when the model has loaded. */
async function runPrompts(redis: string, worker: Process, prompts: readonly string[]): Promise<BatchRun> {
  const out = join(mkdtempSync(join(folder, 'run-')), 'out.jsonl');
  const times: number[] = [];
  const onProgress = ({ status }: Progress): void => void (status === 'batch' && times.push(performance.now()));
  const before = await traffic(redis, worker);
  const options = { ...common, onProgress, redis, out, model: clientHalf, batchSize: prompts.length, maxNewTokens: 1 };
  const { errors } = await runBatch(prompts, { ...options, encrypt: 'model' });
  if (errors > 0) throw new Error(`${errors} prompts failed:\n${readFileSync(out, 'utf8')}`);
  const lines = readFileSync(out, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const seconds = (times.at(-1)! - times[0]) / 1000;
  const cold = (await traffic(redis, worker)).keysToWorker > before.keysToWorker;
  console.error(JSON.stringify({ prompts: prompts.length, seconds: round(seconds), cold }));
  return { seconds, texts: new Map(lines.map(({ id, text }) => [id - 1, text])), cold };
}

async function timeBatch(redis: string, worker: Process): Promise<object> {
  const warm = async (prompts: readonly string[]): Promise<BatchRun> => {
    const run = await runPrompts(redis, worker, prompts);
    return run.cold ? runPrompts(redis, worker, prompts) : run;
  };
  const opened = await openChosenModel({ model: serverHalf }, common);
  const tokenizer = opened.tokenizer!;
  const plain = hostModel(plainSequences(opened, 'the benchmark'));
  const lengthOf = (prompt: string): number => tokenize(tokenizer, prompt).length;
  const together = await warm(SAMPLE_PROMPTS);
  let plainTexts = 0;
  for (const [i, prompt] of SAMPLE_PROMPTS.entries()) {
    const ids = tokenize(tokenizer, prompt);
    const tokens = await generateIds(opened.host, plain, ids, { max_new_tokens: 1, do_sample: false });
    if (together.texts.get(i) === decodeContinuation(tokenizer, prompt, ids, tokens)) plainTexts++;
  }
  // The shortest prompts cost least, so an estimate from them does not flatter the batch.
  const byLength = SAMPLE_PROMPTS.toSorted((a, b) => lengthOf(a) - lengthOf(b));
  const alone: number[] = [];
  for (const prompt of byLength.slice(0, singles)) alone.push((await warm([prompt])).seconds);
  const total = SAMPLE_PROMPTS.length;
  const oneByOneSeconds = (sum(alone) * total) / singles;
  return {
    prompts: total,
    promptTokens: [byLength[0], byLength.at(-1)!].map(lengthOf),
    batchedSeconds: round(together.seconds),
    [singles === total ? 'oneByOneSeconds' : `oneByOneSecondsEstimatedFromShortest${singles}`]: round(oneByOneSeconds),
    ratio: round(together.seconds / oneByOneSeconds),
    plainTexts,
  };
}

/** Each part has a Redis and a worker of its own, so that their memory does not add up. */
async function withQueue(measure: (url: string, worker: Process) => Promise<object>): Promise<object> {
  const server = await RedisServer.start();
  const flags = [`--params=${values.params}`, '--device=cpu', `--threads=${threads}`, `--key-cache=${KEY_CACHE_MIB}`];
  try {
    return await measure(server.url, await startWorker(server.url, [...flags, '--model', serverHalf]));
  } finally {
    await stopAllProcesses();
    await server.close();
  }
}

try {
  await compileModel(folder, ['--model', positionals[0], `--context=${CONTEXT}`, `--params=${values.params}`]);
  console.log(JSON.stringify({ cpu: cpus()[0].model, params: values.params, threads }));
  if (values.only !== 'batch') console.log(JSON.stringify({ token: await withQueue(timeToken) }));
  if (values.only !== 'token') console.log(JSON.stringify({ batch: await withQueue(timeBatch) }));
} finally {
  rmSync(folder, { recursive: true, force: true });
}
