// Users with keys of their own converse through two gateways on the toy ring, while gateways, workers and Redis are
// killed and connections cut. Each answer is checked against the plain model, and at the end the usage, Redis, the logs
// and the memory of the gateway that is never killed.
//   node dist/scripts/gateway/soak.js [--users 20] [--jobs 10000] [--minutes N] [--fault-seconds 15] [--key-cache MiB] [--seed 1]
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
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
import { PACKAGE_ROOT } from '../../support/paths.js';
import { type Process, RedisServer, startWorker, stopAllProcesses } from '../queue/processes.js';
import { uniforms } from '../queue/sample.js';
import { startBalancer } from './balancer.js';
import { type RunningGateway, startGateway } from './processes.js';

/** One layer of width 8, so that the time goes into what is soaked. */
const WEIGHTS = join(PACKAGE_ROOT, 'test/fixtures/model-v1/server');
const PARAMS = 'insecure-n12';
const PREFIX = [1];
const TOKENS_PER_CONVERSATION = 4;
const SPECIAL_TOKENS = 3;
const CALIBRATION_SEQUENCES = 2000;
const MOST_LOGIT_ERROR = 0.02;
const PATIENCE_SECONDS = 5;
/** An answer that is lost must fail the soak, not hang it. */
const DEADLINE_MS = 600_000;
/** Of the last quarter's median over the second's. */
const MOST_GROWTH = 1.25;

const DEFAULTS = { users: 20, jobs: 10_000, minutes: 1440, 'fault-seconds': 15, 'key-cache': 4000, seed: 1 };
const { values } = parseArgs({
  options: Object.fromEntries(Object.entries(DEFAULTS).map(([name, n]) => [name, { type: 'string', default: `${n}` }])),
});
const setting = (name: keyof typeof DEFAULTS): number => integerParser(`--${name}`, 1)(String(values[name]));

const folder = mkdtempSync(join(tmpdir(), 'ciphermax-soak-'));
const usersFile = join(folder, 'users.json');
const serverHalf = await compileForRandomTokens();
const model = await openModelFolder(serverHalf);
const plain = plainDecoder(model.config, model.checkpoint!.weights);
const redis = await RedisServer.start();
const everyProcess: Process[] = [];
const tally = { right: 0, abandoned: 0, refusedAfterDeaths: 0, worstError: 0, faults: {} as Record<string, number> };
const failures: string[] = [];
const samples: { gateway: number; redis: number }[] = [];
const endsAt = Date.now() + 60_000 * setting('minutes');
const goesOn = (): boolean => tally.right < setting('jobs') && Date.now() < endsAt && failures.length === 0;

function tokenFor(draw: number, { vocabulary }: ModelConfig): number {
  return SPECIAL_TOKENS + Math.floor(draw * (vocabulary - SPECIAL_TOKENS));
}

/** So that no alarm has cause to ring. Returns the server half. */
async function compileForRandomTokens(): Promise<string> {
  const checkpoint = openCheckpoint(WEIGHTS);
  const { config, weights } = checkpoint;
  const sequences = Array.from({ length: CALIBRATION_SEQUENCES }, (_, i) => [
    ...PREFIX,
    ...Array.from(uniforms(i, TOKENS_PER_CONVERSATION), (draw) => tokenFor(draw, config)),
  ]);
  const ranges = await calibrateModel(config, weights, sequences);
  await writeHalves(join(folder, 'model'), { checkpoint, ranges, context: 16 });
  return join(folder, 'model', 'server');
}

async function hireWorker(): Promise<Process> {
  const flags = ['--device=cpu', '--threads=1', '--lock=4', `--key-cache=${setting('key-cache')}`];
  const worker = await startWorker(redis.url, [
    ...flags,
    '--ciphertext-cache=64',
    '--params',
    PARAMS,
    '--model',
    serverHalf,
  ]);
  everyProcess.push(worker);
  return worker;
}

async function hireGateway(): Promise<RunningGateway> {
  const flags = ['--params', PARAMS, '--model', serverHalf, '--grace=1', `--patience=${PATIENCE_SECONDS}`];
  const gateway = await startGateway(['--users', usersFile, '--redis', redis.url, ...flags]);
  everyProcess.push(gateway.process);
  return gateway;
}

/** Returns how many answers this user got. */
async function converse(user: number, server: string, token: string): Promise<number> {
  const options = { server, token, params: PARAMS, keys: join(folder, `keys-${user}`), threads: 1, onProgress() {} };
  const decoder = await openEncryptedDecoder({ ...model, ...model.compiled! }, undefined, options);
  let answers = 0;
  for (let round = 0; goesOn(); round++) {
    const [encrypted, reference] = [decoder, plain].map((either) => either.converse(PREFIX));
    const [whim, ...draws] = uniforms([setting('seed'), user, round].join(), 1 + TOKENS_PER_CONVERSATION);
    for (const [i, draw] of draws.entries()) {
      if (!goesOn()) break;
      const tokens = [tokenFor(draw, model.config)];
      const leaves = whim < 0.05 && i === draws.length - 1;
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
        if (leaves && signal.aborted) tally.abandoned++;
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
  Promise.all([hireWorker(), hireWorker()]),
]);
const balancer = await startBalancer(() => gateways.map(({ url }) => url));

async function replaceGateway(signal: NodeJS.Signals): Promise<void> {
  await gateways[1].process.stop(signal);
  gateways[1] = await hireGateway();
}

const FAULTS: Record<string, () => Promise<void>> = {
  'cut connections': () => balancer.cut(0),
  'kill a gateway': () => replaceGateway('SIGKILL'),
  async 'kill a worker'() {
    await workers[1].stop();
    workers[1] = await hireWorker();
  },
  async 'wipe Redis'() {
    await redis.kill({ wipe: true });
    await redis.resume();
  },
  'drain a gateway': () => replaceGateway('SIGTERM'),
  'let all users vanish': () => balancer.cut(1500 * PATIENCE_SECONDS),
};

async function strike(): Promise<void> {
  const names = Object.keys(FAULTS);
  for (let i = 0; goesOn(); i++) {
    for (let second = 0; second < setting('fault-seconds') && goesOn(); second++) {
      await sleep(1000);
      const kilobytes = Number(execFileSync('ps', ['-o', 'rss=', '-p', String(gateways[0].process.child.pid)]));
      samples.push({ gateway: kilobytes / 1000, redis: (await probeRedis(redis.url)).usedBytes / 1e6 });
    }
    const name = names[i % names.length];
    await FAULTS[name]();
    tally.faults[name] = (tally.faults[name] ?? 0) + 1;
    console.error(`${tally.right} right; ${name}`);
  }
}

function medianOfQuarter(quarter: number, of: 'gateway' | 'redis'): number {
  const part = samples.slice((quarter * samples.length) / 4, ((quarter + 1) * samples.length) / 4);
  return Math.round(part.map((sample) => sample[of]).sort((a, b) => a - b)[part.length >> 1]);
}

try {
  const started = Date.now();
  const [answers] = await Promise.all([
    Promise.all(tokens.map((token, user) => converse(user, balancer.url, token))),
    strike(),
  ]);
  const book = new UsageBook(defaultDataFolder(usersFile));
  const counted = readUsers(usersFile).map((user) => book.total(user).calls);
  const surplus = counted.reduce((total, calls, user) => total + calls - answers[user], 0);
  if (counted.some((calls, user) => calls < answers[user])) failures.push('An answer was not counted.');
  if (surplus > tally.abandoned) failures.push(`${surplus} more calls were counted than were answered.`);
  if (everyProcess.some(({ stderr }) => tokens.some((token) => stderr.includes(token))))
    failures.push('A log has a token.');
  const megabytes = {
    gateway: [0, 1, 2, 3].map((quarter) => medianOfQuarter(quarter, 'gateway')),
    redis: [0, 1, 2, 3].map((quarter) => medianOfQuarter(quarter, 'redis')),
  };
  if (megabytes.gateway[3] > MOST_GROWTH * megabytes.gateway[1]) failures.push("The gateway's memory grew.");
  const seconds = Math.round((Date.now() - started) / 1000);
  console.log(JSON.stringify({ ...tally, seconds, answers, megabytes, failures }));
  process.exitCode = failures.length > 0 ? 1 : 0;
} finally {
  balancer.close();
  await stopAllProcesses();
  await redis.close();
  rmSync(folder, { recursive: true, force: true });
}
