import { once } from 'node:events';
import { type Command, Option } from 'commander';
import { importHost, HOST_PACKAGES, type ModelFlags } from '../../plugin/import-host.js';
import { createProxy } from '../../plugin/proxy/app.js';
import { ProxyModels } from '../../plugin/proxy/models.js';
import * as services from '../../service.js';
import { CiphermaxError } from '../../support/errors.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, integerParser, serverOption, type SharedFlags, softmaxOptions } from '../options.js';

interface Flags extends SharedFlags, Pick<ModelFlags, 'host'> {
  readonly server: string;
  readonly port: number;
  readonly prefix?: string;
}

const GRACE_SECONDS = 5;

/** From the environment, since all users of a machine can see a command's flags. */
function readApiKey(): string | undefined {
  const key = process.env.CIPHERMAX_PROXY_KEY?.trim();
  if (key === undefined || /^[!-~]+$/.test(key)) return key;
  const remedy = 'Set it to a long random word, or unset it.';
  throw new CiphermaxError('BAD_ARGUMENT', `CIPHERMAX_PROXY_KEY is not one word of ASCII. ${remedy}`);
}

export function registerProxy(program: Command, context: CommandContext): void {
  const command = addCommand(
    program,
    'proxy',
    "offer OpenAI's API on this machine, and send ciphertexts to a gateway",
    ['proxy --server https://example.org:8080 --port 8081'],
  )
    .addOption(serverOption().makeOptionMandatory())
    .option('--port <n>', 'the port on 127.0.0.1; 0 takes any free one', integerParser('--port', 0, 65535), 8081)
    .option('--prefix <text>', 'public text that prompts start with; the gateway sees it')
    .addOption(new Option('--host <name>', 'the transformers.js package to use').choices(Object.keys(HOST_PACKAGES)));
  addSharedOptions(command, ['threads', 'keys', 'client', 'params']).action(async (flags: Flags) => {
    const { server, port, prefix } = flags;
    const { signal, progress } = context;
    const apiKey = readApiKey();
    const models = new ProxyModels(await importHost(flags.host), { ...softmaxOptions(flags, context), server, prefix });
    const names = (await models.list()).map(({ name }) => name);
    const app = createProxy(models, services, apiKey);
    const url = await app.listen({ host: '127.0.0.1', port }).catch((error: NodeJS.ErrnoException) => {
      throw new CiphermaxError('BAD_ARGUMENT', `Cannot listen on port ${port} (${error.code}). Choose another --port.`);
    });
    context.runUntilStopped(GRACE_SECONDS);
    progress.print(`OpenAI's API is at ${url}/v1, with the models ${names.join(', ')}.`);
    if (!apiKey)
      progress.print('Any user of this machine can call it. To ask for an API key, set CIPHERMAX_PROXY_KEY.');
    if (!signal.aborted) await once(signal, 'abort');
    await app.close();
  });
}
