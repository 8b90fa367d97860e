// The queue, the gateway and the proxy. Their servers are running, and have done nothing yet, at the first call.
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { addUser } from '../../gateway/users.js';
import { startGateway } from '../gateway/processes.js';
import { freePort, RedisServer, startCli, startWorker } from '../queue/processes.js';
import { textOf, textsOf, type Case, type Setting } from './case.js';
import { encoding, flagsOf, generating, runCommand } from './commands.js';
import { softmaxCase } from './library.js';

type Kind = 'decoder' | 'encoder';

const argsOf = (setting: Setting, size: number, kind: Kind, model: string): string[] =>
  kind === 'decoder'
    ? [...generating(setting, size, model), '--encrypt=model']
    : encoding(setting, size, 'embed', model);

async function openQueue(setting: Setting, ...flags: string[]): Promise<string> {
  const redis = await RedisServer.start();
  setting.onEnd(() => redis.close());
  const worker = await startWorker(redis.url, [...flagsOf(setting), ...flags]);
  setting.onEnd(() => worker.stop());
  return redis.url;
}

/** The model's name there is its kind. */
async function openGateway(setting: Setting, kind: Kind): Promise<string> {
  const users = join(setting.folder, 'users.json');
  process.env.CIPHERMAX_TOKEN = await addUser(users, 'user');
  const model = join(setting.folder, kind);
  symlinkSync(await setting.compiled(setting[kind]), model);
  const gateway = await startGateway([`--users=${users}`, `--model=${join(model, 'server')}`, ...flagsOf(setting)]);
  setting.onEnd(() => gateway.process.stop());
  return gateway.url;
}

const queued =
  (kind: Kind): Case =>
  async (setting) => {
    const halves = await setting.compiled(setting[kind]);
    const redis = await openQueue(setting, `--model=${join(halves, 'server')}`);
    return (size) => runCommand([...argsOf(setting, size, kind, join(halves, 'client')), `--redis=${redis}`]);
  };

const served =
  (kind: Kind): Case =>
  async (setting) => {
    const server = await openGateway(setting, kind);
    return (size) => runCommand([...argsOf(setting, size, kind, kind), `--server=${server}`]);
  };

const proxied =
  (model: Kind, path: string, bodyOf: (size: number, call: number) => object): Case =>
  async (setting) => {
    const server = await openGateway(setting, model);
    const port = await freePort();
    const proxy = startCli(['proxy', `--server=${server}`, `--port=${port}`, ...flagsOf(setting)]);
    setting.onEnd(() => proxy.stop());
    await proxy.says(new RegExp(`:${port}`));
    let calls = 0;
    return async (size) => {
      const body = JSON.stringify({ model, ...bodyOf(size, calls++) });
      const headers = { 'content-type': 'application/json' };
      const response = await fetch(`http://127.0.0.1:${port}/v1/${path}`, { method: 'POST', headers, body });
      const answer = await response.text();
      if (!response.ok) throw new Error(`The proxy answered ${answer}`);
    };
  };

export const SERVER_CASES: Record<string, Case> = {
  'queue softmax': async (setting) => softmaxCase(setting, await openQueue(setting)),
  'queue generate': queued('decoder'),
  'queue embed': queued('encoder'),
  'gateway generate': served('decoder'),
  'gateway embed': served('encoder'),
  'proxy completions': proxied('decoder', 'completions', (size, call) => ({
    prompt: textOf(size, call),
    max_tokens: 2,
  })),
  'proxy embeddings': proxied('encoder', 'embeddings', (size) => ({ input: textsOf(size) })),
};
