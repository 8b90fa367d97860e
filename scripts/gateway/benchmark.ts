// What a gateway adds to a further token, what its user moves for one, and the user's memory. The gateway runs its own
// worker, and is stopped before the same tokens are timed with a worker in this process.
//   node dist/scripts/gateway/benchmark.js [--model DIR/server] [--params n16] [--tokens 3] [--threads N]
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { integerParser } from '../../cli/options.js';
import { addUser } from '../../gateway/users.js';
import { openModelFolder, openServerHalf } from '../../models/files/folders.js';
import type { Decoder } from '../../models/run/conversation.js';
import { plainDecoder } from '../../models/run/plain.js';
import { openEncryptedDecoder } from '../../service.js';
import { compileModel, stopAllProcesses } from '../queue/processes.js';
import { startGateway } from './processes.js';

/** The first makes the keys, and the second is the first to read an encrypted cache. */
const WARM_UP_TOKENS = 2;
const PREFIX = [1];

const { values } = parseArgs({
  options: {
    model: { type: 'string' },
    params: { type: 'string', default: 'n16' },
    tokens: { type: 'string', default: '3' },
    threads: { type: 'string' },
  },
});
const { params } = values;
const tokens = integerParser('--tokens', 1)(values.tokens);
const threads = values.threads === undefined ? undefined : integerParser('--threads', 1)(values.threads);
const folder = mkdtempSync(join(tmpdir(), 'ciphermax-gateway-'));

const bestOf = (logits: Float32Array): number => logits.indexOf(Math.max(...logits));

/** Follows the plain model's greedy text. The figures are means over the tokens after the warm-up. */
async function measure(
  decoder: Decoder,
  plain: Decoder,
): Promise<Record<'seconds' | 'megabytes' | 'worstError', number>> {
  const conversation = decoder.converse(PREFIX);
  const reference = plain.converse();
  const moved = (): number => decoder.stats.bytesSent + decoder.stats.bytesReceived;
  let expected = await reference.advance(PREFIX);
  let worstError = 0;
  let start = { at: 0, moved: 0 };
  for (let i = 0; i < WARM_UP_TOKENS + tokens; i++) {
    if (i === WARM_UP_TOKENS) start = { at: performance.now(), moved: moved() };
    const next = [bestOf(expected)];
    const logits = await conversation.advance(next);
    expected = await reference.advance(next);
    worstError = expected.reduce((worst, value, at) => Math.max(worst, Math.abs(value - logits[at])), worstError);
  }
  const seconds = (performance.now() - start.at) / 1000 / tokens;
  const megabytes = (moved() - start.moved) / 1e6 / tokens;
  await decoder.close();
  return { seconds, megabytes, worstError };
}

try {
  if (values.model === undefined) await compileModel(folder, ['--params', params, '--context=32']);
  const path = values.model ?? join(folder, 'server');
  const opened = await openModelFolder(path);
  const model = { ...opened, ...opened.compiled! };
  const plain = plainDecoder(opened.config, opened.checkpoint!.weights);
  const options = { params, threads, keys: join(folder, 'keys') };

  const users = join(folder, 'users.json');
  const token = await addUser(users, 'user');
  const flags = ['--users', users, '--model', path, '--params', params, '--device=cpu'];
  const { url: server, process: serving } = await startGateway(threads ? [...flags, `--threads=${threads}`] : flags);
  const gateway = await measure(await openEncryptedDecoder(model, undefined, { ...options, server, token }), plain);
  const userGigabytes = process.resourceUsage().maxRSS / 1e6;
  await serving.stop('SIGTERM');
  for (const spent of ['users.data', 'keys']) rmSync(join(folder, spent), { recursive: true });

  const local = await openEncryptedDecoder(model, await openServerHalf(path), { ...options, device: 'cpu' });
  const direct = await measure(local, plain);
  const addedPercent = 100 * (gateway.seconds / direct.seconds - 1);
  console.log(JSON.stringify({ params, tokens, gateway, direct, addedPercent, userGigabytes }, null, 2));
} finally {
  await stopAllProcesses();
  rmSync(folder, { recursive: true, force: true });
}
