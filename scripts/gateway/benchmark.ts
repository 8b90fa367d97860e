// What a gateway adds to a decoder's further token, what its user moves for one, and the memory of both. The gateway runs
// its own worker, and is stopped before the same tokens are timed with a worker in this process. MODEL is a name, a
// folder or a server half; by default the demo model.
//   node dist/scripts/gateway/benchmark.js [--model MODEL] [--params n16] [--tokens 5] [--threads N]
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { median } from '../../bench/meter.js';
import { integerParser } from '../../cli/options.js';
import { addUser } from '../../gateway/users.js';
import { MANIFEST_FILE, openModelFolder, openServerHalf } from '../../models/files/folders.js';
import type { Decoder } from '../../models/run/conversation.js';
import { plainDecoder } from '../../models/run/plain.js';
import { openEncryptedDecoder } from '../../service.js';
import { compileModel, stopAllProcesses } from '../queue/processes.js';
import { residentMegabytes, startGateway } from './processes.js';

/** The first makes the keys, and the second is the first to read an encrypted cache. */
const WARM_UP_TOKENS = 2;
const PREFIX = [1];

const { values } = parseArgs({
  options: {
    model: { type: 'string' },
    params: { type: 'string', default: 'n16' },
    tokens: { type: 'string', default: '5' },
    threads: { type: 'string' },
  },
});
const { params } = values;
const tokens = integerParser('--tokens', 1)(values.tokens);
const threads = values.threads === undefined ? undefined : integerParser('--threads', 1)(values.threads);
const folder = mkdtempSync(join(tmpdir(), 'ciphermax-gateway-'));

interface Measurement {
  /** Medians over the tokens after the warm-up. */
  readonly seconds: number;
  readonly megabytes: number;
  /** The part of `seconds` that the worker reports. */
  readonly workerSeconds: number;
  readonly worstError: number;
}

const bestOf = (logits: Float32Array): number => logits.indexOf(Math.max(...logits));

async function serverHalfOf(model: string | undefined): Promise<string> {
  if (model !== undefined && existsSync(join(model, MANIFEST_FILE))) return model;
  await compileModel(folder, ['--params', params, '--context=32', ...(model ? ['--model', model] : [])]);
  return join(folder, 'server');
}

/** Follows the plain model's greedy text. */
async function measure(decoder: Decoder, plain: Decoder): Promise<Measurement> {
  const conversation = decoder.converse(PREFIX);
  const reference = plain.converse();
  const { stats } = decoder;
  const totals = (): number[] => [
    performance.now() / 1000,
    (stats.bytesSent + stats.bytesReceived) / 1e6,
    stats.seconds.evaluate ?? 0,
  ];
  const steps: number[][] = [];
  let expected = await reference.advance(PREFIX);
  let worstError = 0;
  for (let i = 0; i < WARM_UP_TOKENS + tokens; i++) {
    // Or new keys would go to the disk while tokens are timed.
    if (i === WARM_UP_TOKENS) execFileSync('sync');
    const next = [bestOf(expected)];
    const before = totals();
    const logits = await conversation.advance(next);
    if (i >= WARM_UP_TOKENS) steps.push(totals().map((total, at) => total - before[at]));
    expected = await reference.advance(next);
    worstError = expected.reduce((worst, value, at) => Math.max(worst, Math.abs(value - logits[at])), worstError);
  }
  await decoder.close();
  const [seconds, megabytes, workerSeconds] = steps[0].map((_, at) => median(steps.map((step) => step[at])));
  return { seconds, megabytes, workerSeconds, worstError };
}

try {
  const path = await serverHalfOf(values.model);
  const opened = await openModelFolder(path);
  const model = { ...opened, ...opened.compiled! };
  const plain = plainDecoder(opened.config, opened.checkpoint!.weights);
  const options = { params, threads, keys: join(folder, 'keys') };

  const users = join(folder, 'users.json');
  const token = await addUser(users, 'user');
  const flags = ['--users', users, '--model', path, '--params', params, '--device=cpu'];
  const { url: server, process: serving } = await startGateway(threads ? [...flags, `--threads=${threads}`] : flags);
  const gateway = await measure(await openEncryptedDecoder(model, undefined, { ...options, server, token }), plain);
  const gigabytes = { user: process.resourceUsage().maxRSS / 1e6, gateway: residentMegabytes(serving) / 1000 };
  await serving.stop('SIGTERM');
  for (const spent of ['users.data', 'keys']) rmSync(join(folder, spent), { recursive: true });

  const local = await openEncryptedDecoder(model, await openServerHalf(path), { ...options, device: 'cpu' });
  const direct = await measure(local, plain);
  const addedPercent = 100 * (gateway.seconds / direct.seconds - 1);
  console.log(JSON.stringify({ params, tokens, gateway, direct, addedPercent, gigabytes }, null, 2));
} finally {
  await stopAllProcesses();
  rmSync(folder, { recursive: true, force: true });
}
