import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { runBatch } from '../../index.js';
import { chooseModel } from '../../plugin/softmax/choose-model.js';
import { generateIds, tokenize } from '../../plugin/host.js';
import { spawnCli } from '../cli/spawn-cli.js';
import { scratch } from '../queue/support.js';
import { HOSTS, MODEL } from './support.js';

const TEMPLATE =
  "{{ bos_token }}{% for m in messages %}{% if m.role == 'tool' %}{{ raise_exception('No tools') }}{% endif %}" +
  '{{ m.role }} said {{ m.content }} {% endfor %}{% if add_generation_prompt %}And the{% endif %}';
const FAST = { params: 'insecure-n12', simulate: true, range: [-64, 64], maxNewTokens: 2, onProgress() {} } as const;
const CHAT = [
  { role: 'system', content: 'Be brief.' },
  { role: 'user', content: 'What is snow?' },
];

function copyOfDemo(template?: string) {
  const folder = join(scratch(), 'model');
  cpSync(MODEL, folder, { recursive: true });
  if (template) writeFileSync(join(folder, 'chat_template.jinja'), template);
  return folder;
}

async function stockReply(messages: object[]) {
  const generate = await HOSTS[0].stock.pipeline('text-generation', MODEL, HOSTS[0].fp32);
  const [{ generated_text }] = await generate(messages, { max_new_tokens: 2, chat_template: TEMPLATE });
  await generate.dispose();
  return generated_text.at(-1).content;
}

const linesOf = (out: string) =>
  readFileSync(out, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .sort((a, b) => a.id - b.id);

describe.each(['huggingface', 'xenova'] as const)('on %s', (host) => {
  test("a batch gives the stock pipeline's replies, and does not resume without `chat`", async () => {
    const options = { ...FAST, host, model: copyOfDemo(TEMPLATE), out: join(scratch(), 'out.jsonl') };
    const prompts = ['Name a colour.', { messages: CHAT }, { messages: [{ role: 'tool', content: '7' }] }];
    const heard: unknown[] = [];
    await runBatch(prompts, { ...options, chat: true, onProgress: (event) => heard.push(event) });
    expect(JSON.stringify(heard)).not.toContain('chat');
    expect(linesOf(options.out)).toEqual([
      { id: 1, text: await stockReply([{ role: 'user', content: 'Name a colour.' }]) },
      { id: 2, text: await stockReply(CHAT) },
      { id: 3, error: expect.stringContaining('chat template failed: No tools') },
    ]);
    await expect(runBatch(prompts, options)).rejects.toThrow('begun with chat true, and this run has false');
    const edited = [prompts[0], { messages: CHAT.slice(1) }];
    await expect(runBatch(edited, { ...options, chat: true })).rejects.toThrow('whose prompt has changed');
  });

  test('a model without a template refuses chats', async () => {
    const options = { ...FAST, host, out: join(scratch(), 'out.jsonl') };
    await expect(runBatch([{ messages: CHAT }], options)).rejects.toThrow('has no chat template');
  });

  test('a model without an ONNX file is told apart, with both remedies', async () => {
    const model = copyOfDemo();
    rmSync(join(model, 'onnx'), { recursive: true });
    const { loadSplit } = await chooseModel({ model, host, dtype: 'fp32' });
    await expect(loadSplit()).rejects.toThrow(/has no ONNX file.*optimum-cli export.*--encrypt model/);
  });

  test("the commands obey a folder's generation_config.json, with a byte-order mark too, or refuse it", async () => {
    const model = copyOfDemo();
    const load = async (settings: object) => {
      writeFileSync(join(model, 'generation_config.json'), `\uFEFF${JSON.stringify(settings)}`);
      const chosen = await chooseModel({ model, host, dtype: 'fp32' });
      return { ...chosen, plain: await chosen.loadPlain() };
    };
    await expect(load({ suppress_tokens: 7 })).rejects.toThrow(/generation_config.json .* bad suppress_tokens/);
    const { host: stock, tokenizer, plain } = await load({ suppress_tokens: [328], stop_strings: 'the' });
    const tokens = await generateIds(stock, plain, tokenize(tokenizer, 'Once upon a time'), { max_new_tokens: 8 });
    expect(tokenizer.decode(tokens.slice(1))).toBe('Once upon a time heard the');
    await plain.dispose();
  });

  test("downloads go to the user's cache folder, and serve offline", async () => {
    const folder = copyOfDemo(TEMPLATE);
    const hub = createServer(({ url }, response) => {
      const path = join(folder, url!.split('/resolve/main/')[1] ?? 'none');
      response.writeHead(existsSync(path) ? 200 : 404).end(existsSync(path) ? readFileSync(path) : undefined);
    });
    await new Promise<void>((resolve) => hub.listen(0, '127.0.0.1', resolve));
    const { env } = HOSTS[host === 'xenova' ? 1 : 0].stock;
    const { remoteHost, cacheDir } = env;
    onTestFinished(() => void (hub.close(), Object.assign(env, { remoteHost, allowRemoteModels: false })));
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('HF_ENDPOINT', `http://127.0.0.1:${(hub.address() as any).port}`);
    env.allowRemoteModels = true;

    const flags = { model: `mock/${host}`, host, dtype: 'fp32' };
    await expect((await chooseModel({ ...flags, dtype: 'q8' })).loadPlain()).rejects.toThrow('has no ONNX file');
    const chosen = await chooseModel(flags);
    await chosen.loadChatTemplate();
    await (await chosen.loadPlain()).dispose();
    expect(chosen.tokenizer.chat_template).toBe(TEMPLATE);
    expect(existsSync(join(process.env.CIPHERMAX_CACHE!, 'models', flags.model, 'onnx'))).toBe(true);
    expect([env.cacheDir, existsSync(join(cacheDir, flags.model))]).toEqual([cacheDir, false]);
    hub.close().closeAllConnections();
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    const offline = await chooseModel(flags);
    await offline.loadChatTemplate();
    await (await offline.loadPlain()).dispose();
    expect([offline.tokenizer.chat_template, env.remoteHost]).toEqual([TEMPLATE, remoteHost]);
  });
});

test('generate takes --chat and --range', async () => {
  const flags = ['--chat', '--range=-64,64', '--simulate', '--params=insecure-n12', '--max-new-tokens=2'];
  const args = ['generate', 'Hello', '--model', copyOfDemo(TEMPLATE), ...flags];
  const { stdout, stderr } = await spawnCli('cli/main.ts', args).ended;
  expect(stdout, stderr).toBe(`${await stockReply([{ role: 'user', content: 'Hello' }])}\n`);
});
