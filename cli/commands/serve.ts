import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import type { Command } from 'commander';
import type { Tls } from '../../gateway/app.js';
import { CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/file-errors.js';
import { warnIfInsecure } from '../../support/progress.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, integerParser, type SharedFlags } from '../options.js';
import {
  addEvaluatorOptions,
  endIfStuck,
  type EvaluatorFlags,
  evaluatorOptions,
  openLog,
  WIND_DOWN_SECONDS,
} from '../serving.js';
import { DATA_FLAG, USERS_FLAG } from './user.js';

interface Flags extends EvaluatorFlags, Pick<SharedFlags, 'redis' | 'device' | 'threads' | 'params'> {
  readonly users: string;
  readonly model: readonly string[];
  readonly data?: string;
  readonly host: string;
  readonly port: number;
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly metricsHost: string;
  readonly metricsPort?: number;
  readonly grace: number;
  readonly patience: number;
}

const LOOPBACK = '127.0.0.1';
/** Only the gateway's own worker takes these. */
const WORKER_FLAGS = ['device', 'threads', 'keyCache', 'stall', 'maxWork'];

export function registerServe(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'serve', 'serve models over HTTP, to users with a token', [
    'serve --users users.json --model stories/server --port 8080',
    'serve --users users.json --model stories/server --redis redis://localhost:6379 ' +
      '--host 0.0.0.0 --port 443 --tls-cert cert.pem --tls-key key.pem',
  ])
    .requiredOption(...USERS_FLAG)
    .requiredOption(
      '--model <dir>',
      'the server half of a compiled model; can be repeated',
      (folder: string, earlier: string[] = []) => [...earlier, folder],
    )
    .option(...DATA_FLAG)
    .option('--host <address>', 'the address to listen on', LOOPBACK)
    .option('--port <n>', 'the port to listen on', integerParser('--port', 0, 65_535), 8080)
    .option('--tls-cert <file>', 'serve HTTPS, with this chain of certificates in PEM')
    .option('--tls-key <file>', "the certificate's private key in PEM")
    .option('--metrics-port <n>', 'serve Prometheus metrics', integerParser('--metrics-port', 0, 65_535))
    .option('--metrics-host <address>', 'the address for the metrics', LOOPBACK)
    .option('--grace <seconds>', 'how long calls may go on after SIGTERM', integerParser('--grace', 0, 86_400), 20)
    .option(
      '--patience <seconds>',
      'how long a call goes on with nobody asking after it',
      integerParser('--patience', 1, 3600),
      60,
    );
  addSharedOptions(addEvaluatorOptions(command), ['redis', 'device', 'threads', 'params']).action((flags: Flags) => {
    const idle = command.options.find((option) => {
      const name = option.attributeName();
      return WORKER_FLAGS.includes(name) && command.getOptionValueSource(name) === 'cli';
    });
    if (flags.redis === undefined || !idle) return runGateway(flags, context);
    const cause = `With --redis the gateway computes nothing, so ${idle.long} has no effect`;
    throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Give it to \`ciphermax worker\`.`);
  });
}

async function readTls({ tlsCert, tlsKey }: Flags): Promise<Tls | undefined> {
  if (tlsCert === undefined && tlsKey === undefined) return undefined;
  if (tlsCert === undefined || tlsKey === undefined) {
    throw new CiphermaxError('BAD_ARGUMENT', 'HTTPS takes both --tls-cert and --tls-key. Give the other too.');
  }
  const read = (path: string): Promise<Buffer> =>
    readFile(path).catch((error: unknown) => Promise.reject(explainPathError(error, 'read', path)));
  const tls = { cert: await read(tlsCert), key: await read(tlsKey) };
  try {
    if (new X509Certificate(tls.cert).checkPrivateKey(createPrivateKey(tls.key))) return tls;
  } catch {
    // Either file is something else, which the same remedy mends.
  }
  const cause = `${tlsCert} and ${tlsKey} are not a certificate and its key`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Give both in PEM, and the key without a passphrase.`);
}

async function runGateway(flags: Flags, context: CommandContext): Promise<void> {
  const { redis, device, threads, host, port, metricsHost, metricsPort } = flags;
  const { signal } = context;
  context.runUntilStopped(flags.grace + WIND_DOWN_SECONDS);
  // Other commands should not pay for loading these.
  const [
    log,
    { serveGateway },
    { UserDirectory },
    { defaultDataFolder },
    { openWorkforce },
    { openServerHalf },
    { paramsNamed },
  ] = await Promise.all([
    openLog(),
    import('../../gateway/serve.js'),
    import('../../gateway/users.js'),
    import('../../gateway/data-folder.js'),
    import('../../service.js'),
    import('../../models/files/folders.js'),
    import('../../he/params.js'),
  ]);
  const params = paramsNamed(flags.params);
  const users = new UserDirectory(flags.users);
  const tls = await readTls(flags);
  const models = await Promise.all(flags.model.map((folder) => openServerHalf(folder, signal)));
  warnIfInsecure(params, (progress) => 'message' in progress && log.warn(progress.message));
  if (!tls && ![LOOPBACK, '::1', 'localhost'].includes(host)) {
    log.warn(
      'Clients refuse plain HTTP except on loopback. Give --tls-cert and --tls-key, or put a proxy with TLS in front.',
    );
  }

  const workforce = await openWorkforce({
    redis,
    device,
    threads,
    params: params.name,
    models,
    ...evaluatorOptions(flags, log),
  });
  endIfStuck(workforce);
  try {
    await serveGateway(workforce, {
      ...{ users, models, params, tls, log, signal },
      data: flags.data ?? defaultDataFolder(flags.users),
      address: { host, port },
      metricsAddress: metricsPort === undefined ? undefined : { host: metricsHost, port: metricsPort },
      graceMs: flags.grace * 1000,
      patienceMs: flags.patience * 1000,
    });
  } finally {
    await workforce.close();
  }
}
