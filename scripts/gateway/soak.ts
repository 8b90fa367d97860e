// Users with keys of their own converse through two gateways on a toy ring, while gateways, workers and Redis are killed
// and connections cut. Each answer is checked against the plain model, and all that the owner has is searched for tokens
// and prompts. At the end it checks the usage, what is left behind, and the memory of the processes that were spared.
//   node dist/scripts/gateway/soak.js [--users 20] [--jobs 10000] [--jobs-per-fault 150] [--params insecure-n10] [--seed 1]
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { integerParser } from '../../cli/options.js';
import { defaultDataFolder } from '../../gateway/data-folder.js';
import { UsageBook } from '../../gateway/usage.js';
import { addUser, readUsers } from '../../gateway/users.js';
import { calibrateModel } from '../../models/compile/calibration.js';
import type { ModelConfig } from '../../models/files/config.js';
import { openModelFolder } from '../../models/files/folders.js';
import { writeHalves } from '../../models/files/folders-write.js';
import { openCheckpoint } from '../../models/files/weights.js';
import { plainDecoder } from '../../models/run/plain.js';
import { probeRedis } from '../../queue/connection.js';
import { openEncryptedDecoder } from '../../service.js';
import { type Process, RedisServer, startWorker, stopAllProcesses } from '../queue/processes.js';
import { uniforms } from '../queue/sample.js';
import { startBalancer } from './balancer.js';
import { filesIn, formsOfPrompt, holders } from './secrets.js';
import { writeSoakModel } from './soak-model.js';
import { residentMegabytes, type RunningGateway, startGateway } from './processes.js';

const PREFIX = [1];
const TOKENS_PER_CONVERSATION = 8;
/** Some conversations start with it, so that there is a whole prompt to search for. */
const PROMPT = [13, 4, 11, 15, 6, 9];
const SHARE_WITH_PROMPT = 0.05;
const SHARE_ABANDONED = 0.05;
const SPECIAL_TOKENS = 3;
const CALIBRATION_SEQUENCES = 1000;
const MOST_LOGIT_ERROR = 0.02;
/** These two outlast the pauses of a loaded machine. */
const PATIENCE_SECONDS = 10;
const LOCK_SECONDS = 12;
/** An answer that is lost must fail the soak, not hang it. */
const DEADLINE_MS = 900_000;
/** Of the last quarter's median over the second's. */
const MOST_GROWTH = 1.15;
/** Redis holds the jobs in flight, whose number varies. */
const SLACK_MEGABYTES = 5;
const WATCHED = ['gateway', 'worker', 'redis'] as const;

const DEFAULTS = { users: 20, jobs: 10_000, 'jobs-per-fault': 150, params: 'insecure-n10', seed: 1 };
const { values } = parseArgs({
  options: Object.fromEntries(Object.entries(DEFAULTS).map(([name, n]) => [name, { type: 'string', default: `${n}` }])),
});
const setting = (name: keyof typeof DEFAULTS): number => integerParser(`--${name}`, 1)(String(values[name]));
const params = String(values.params);

const folder = mkdtempSync(join(tmpdir(), 'ciphermax-soak-'));
const usersFile = join(folder, 'users.json');
const serverHalf = await compileForRandomTokens();
const model = await openModelFolder(serverHalf);
const plain = plainDecoder(model.config, model.checkpoint!.weights);
const redis = await RedisServer.start(() => ['--dir', folder, '--rdbcompression', 'no']);
const everyProcess: Process[] = [];
const tally = { right: 0, refusedAfterDeaths: 0, worstError: 0, faults: {} as Record<string, number> };
/** By user, the calls that they left, which may have been done and counted. */
const abandoned = Array<number>(setting('users')).fill(0);
const failures: string[] = [];
const samples: Record<(typeof WATCHED)[number], number>[] = [];
const goesOn = (): boolean => tally.right < setting('jobs') && failures.length === 0;

function tokenFor(draw: number, { vocabulary }: ModelConfig): number {
  return SPECIAL_TOKENS + Math.floor(draw * (vocabulary - SPECIAL_TOKENS));
}

/** So that no alarm has cause to ring. Returns the server half. */
async function compileForRandomTokens(): Promise<string> {
  writeSoakModel(join(folder, 'weights'));
  const checkpoint = openCheckpoint(join(folder, 'weights'));
  const { config, weights } = checkpoint;
  const sequences = Array.from({ length: CALIBRATION_SEQUENCES }, (_, i) => [
    ...PREFIX,
    ...(i % 4 === 0 ? PROMPT : []),
    ...Array.from(uniforms(i, TOKENS_PER_CONVERSATION), (draw) => tokenFor(draw, config)),
  ]);
  const ranges = await calibrateModel(config, weights, sequences);
  await writeHalves(join(folder, 'model'), { checkpoint, ranges, context: 16 });
  return join(folder, 'model', 'server');
}

async function hireWorker(): Promise<Process> {
  const flags = ['--device=cpu', '--threads=1', `--lock=${LOCK_SECONDS}`, '--ciphertext-cache=16'];
  const worker = await startWorker(redis.url, [...flags, '--params', params, '--model', serverHalf]);
  everyProcess.push(worker);
  return worker;
}

async function hireGateway(): Promise<RunningGateway> {
  const flags = ['--params', params, '--model', serverHalf, '--grace=1', `--patience=${PATIENCE_SECONDS}`];
  const gateway = await startGateway(['--users', usersFile, '--redis', redis.url, ...flags]);
  everyProcess.push(gateway.process);
  return gateway;
}

/** Returns how many answers this user got. */
async function converse(user: number, server: string, token: string): Promise<number> {
  const options = { server, token, params, keys: join(folder, `keys-${user}`), threads: 1 };
  const decoder = await openEncryptedDecoder({ ...model, ...model.compiled! }, undefined, options);
  let answers = 0;
  for (let round = 0; goesOn(); round++) {
    const [encrypted, reference] = [decoder, plain].map((either) => either.converse(PREFIX));
    const [opening, whim, ...draws] = uniforms([setting('seed'), user, round].join(), 2 + TOKENS_PER_CONVERSATION);
    for (const [i, draw] of draws.entries()) {
      if (!goesOn()) break;
      const tokens = i === 0 && opening < SHARE_WITH_PROMPT ? PROMPT : [tokenFor(draw, model.config)];
      const leaves = whim < SHARE_ABANDONED && i === draws.length - 1;
      const signal = AbortSignal.timeout(leaves ? Math.ceil(20_000 * whim) : DEADLINE_MS);
      try {
        const logits = await encrypted.advance(tokens, { signal });
        const expected = await reference.advance(tokens);
        const error = Math.max(...expected.map((value, at) => Math.abs(value - logits[at])));
        if (!(error < MOST_LOGIT_ERROR)) throw new Error(`A logit is off by ${error}.`);
        tally.worstError = Math.max(tally.worstError, error);
        tally.right++;
        answers++;
      } catch (error) {
        if (leaves && signal.aborted) abandoned[user]++;
        else if (/gateways died|gateway or its workers failed/.test(String(error)) && diedTwice())
          tally.refusedAfterDeaths++;
        else failures.push(`user ${user}: ${error}`);
        break;
      }
    }
  }
  await decoder.close();
  return answers;
}

/** A job or a call is given up after its second death, by design, and the user is told. */
function diedTwice(): boolean {
  const logs = everyProcess.map(({ stderr }) => stderr).join('');
  return (
    (logs.match(/"msg":"call given up"|died or hung on this job[^\n]*"msg":"job ended"/g) ?? []).length >
    tally.refusedAfterDeaths
  );
}

const tokens: string[] = [];
for (let user = 0; user < setting('users'); user++) tokens.push(await addUser(usersFile, `user-${user}`));
const [gateways, workers] = await Promise.all([
  Promise.all([hireGateway(), hireGateway()]),
  Promise.all([hireWorker(), hireWorker(), hireWorker()]),
]);
const balancer = await startBalancer(() => gateways.map(({ url }) => url));

async function replaceGateway(signal: NodeJS.Signals): Promise<void> {
  await gateways[1].process.stop(signal);
  gateways[1] = await hireGateway();
}

/** A cut spreads the users over both gateways again, so one comes before each gateway's end. */
const FAULTS: Record<string, () => Promise<void>> = {
  'cut connections': () => balancer.cut(0),
  'kill a gateway': () => replaceGateway('SIGKILL'),
  async 'kill a worker'() {
    await workers[1].stop();
    workers[1] = await hireWorker();
  },
  'let all users vanish': () => balancer.cut(1200 * PATIENCE_SECONDS),
  'drain a gateway': () => replaceGateway('SIGTERM'),
  async 'wipe Redis'() {
    await redis.kill({ wipe: true });
    await redis.resume();
  },
};

async function sample(): Promise<void> {
  // A prompt's keys keep coming to a worker for long, and --key-cache bounds them, so they are left out.
  const keyBytes = workers[0].logs('job ended').reduce((total, { keyBytes }) => total + Number(keyBytes), 0);
  const gateway = residentMegabytes(gateways[0].process);
  const worker = residentMegabytes(workers[0]) - keyBytes / 1e6;
  samples.push({ gateway, worker, redis: (await probeRedis(redis.url)).usedBytes / 1e6 });
}

const data = defaultDataFolder(usersFile);
const secrets = [...tokens, ...formsOfPrompt(PROMPT, model.embedding)];

/** All that Redis holds now. */
function dumpRedis(): Buffer {
  const path = join(folder, 'dump.rdb');
  execFileSync('redis-cli', ['-u', redis.url, 'SAVE']);
  const bytes = readFileSync(path);
  rmSync(path);
  return bytes;
}

function search(things: Iterable<readonly [string, Buffer]>): void {
  for (const name of holders(things, secrets)) failures.push(`${name} has a token or a prompt.`);
}

async function strike(): Promise<void> {
  const names = Object.keys(FAULTS);
  for (let i = 1; goesOn(); i++) {
    while (tally.right < i * setting('jobs-per-fault') && goesOn()) await sleep(100);
    await sample();
    // Calls come and go, so they are searched as they run.
    search([['Redis', dumpRedis()]]);
    search(filesIn(join(data, 'users'), 'keys'));
    const name = names[i % names.length];
    await FAULTS[name]();
    tally.faults[name] = (tally.faults[name] ?? 0) + 1;
    const megabytes = WATCHED.map((which) => `${which} ${Math.round(samples.at(-1)![which])} MB`);
    console.error(`${new Date().toISOString()} ${tally.right} right; ${megabytes.join(', ')}; ${name}`);
  }
}

function medianOfQuarter(quarter: number, of: (typeof WATCHED)[number]): number {
  const part = samples.slice((quarter * samples.length) / 4, ((quarter + 1) * samples.length) / 4);
  return Math.round(part.map((sample) => sample[of]).sort((a, b) => a - b)[part.length >> 1]);
}

/** Returns how many jobs the workers were paid for. */
function checkUsage(answers: readonly number[]): number {
  const book = new UsageBook(data);
  const totals = readUsers(usersFile).map((user) => book.total(user));
  for (const [user, { calls }] of totals.entries()) {
    if (calls >= answers[user] && calls <= answers[user] + abandoned[user]) continue;
    failures.push(`user ${user}: ${calls} calls are counted, of ${answers[user]} and ${abandoned[user]} abandoned.`);
  }
  return totals.reduce((total, { jobs }) => total + jobs, 0);
}

function searchEverything(): void {
  search(everyProcess.map(({ stdout, stderr }) => ['A log', Buffer.from(stdout + stderr)]));
  search([['The users file', readFileSync(usersFile)]]);
  search(filesIn(join(data, 'users')));
  // The embedding table is public, and has the prompt's rows.
  if (holders(filesIn(join(data, 'models')), secrets).length === 0) failures.push('The search misses what is there.');
}

try {
  const started = Date.now();
  const [answers] = await Promise.all([
    Promise.all(tokens.map((token, user) => converse(user, balancer.url, token))),
    strike(),
  ]);
  const jobs = checkUsage(answers);
  searchEverything();
  const megabytes = WATCHED.map((which) => [which, [0, 1, 2, 3].map((i) => medianOfQuarter(i, which))] as const);
  for (const [which, [, early, , late]] of megabytes)
    if (late > MOST_GROWTH * early + SLACK_MEGABYTES) failures.push(`The memory of ${which} grew.`);
  const seconds = Math.round((Date.now() - started) / 1000);
  const facts = { ...tally, jobs, seconds, answers, abandoned, megabytes: Object.fromEntries(megabytes) };
  console.log(JSON.stringify({ ...facts, failures }));
  process.exitCode = failures.length > 0 ? 1 : 0;
} finally {
  balancer.close();
  await stopAllProcesses();
  await redis.close();
  if (failures.length === 0) rmSync(folder, { recursive: true, force: true });
  else {
    for (const [i, { stderr }] of everyProcess.entries()) writeFileSync(join(folder, `process-${i}.log`), stderr);
    console.error(`The files and logs are left in ${folder}.`);
  }
}
