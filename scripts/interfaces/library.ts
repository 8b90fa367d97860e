// The library, and its plugins on both hosts. A case opens once, within its first call.
import { compile, openClient, openEvaluator, planSoftmax } from '../../he-entry.js';
import { createSoftmax, runBatch, withEncryptedModel, withEncryptedSoftmax } from '../../index.js';
import { HOST_PACKAGES } from '../../plugin/import-host.js';
import { lazy } from '../../support/lazy.js';
import { DIM, newPath, RANGE, rowCount, rowsOf, textOf, textsOf, type Case, type Setting } from './case.js';

type Pipeline = ((input: string | string[], options: object) => Promise<unknown>) & { dispose(): Promise<void> };
type Plugin = (
  host: never,
  options: object,
) => { pipeline(task: string, model: string, load: object): Promise<Pipeline> };

type Options = Pick<Setting, 'params' | 'threads'> & { onProgress(): void };
type Parties = { client(): ReturnType<typeof openClient>; evaluator(): ReturnType<typeof openEvaluator> };

const optionsOf = ({ params, threads }: Setting): Options => ({ params, threads, onProgress: (): void => undefined });

function opened<T extends { close(): unknown }>({ onEnd }: Setting, open: () => Promise<T>): () => Promise<T> {
  return lazy(async () => {
    const value = await open();
    onEnd(() => value.close());
    return value;
  });
}

const partiesOf = (setting: Setting): Parties => ({
  client: opened(setting, () => openClient(optionsOf(setting))),
  evaluator: opened(setting, () => openEvaluator(optionsOf(setting))),
});

export function softmaxCase(setting: Setting, redis?: string): ReturnType<Case> {
  const softmax = opened(setting, () => createSoftmax({ ...optionsOf(setting), redis }));
  return async (size) => (await softmax())(rowsOf(size), { range: RANGE });
}

const planned: Case = (setting) => {
  const parties = partiesOf(setting);
  return async (size) => {
    const plan = planSoftmax({ params: setting.params, rows: rowCount(size), dim: DIM, range: RANGE });
    const client = await parties.client();
    await client.makeKeys(plan, { refresh: false });
    const scores = plan.packScores(rowsOf(size)).map((slots) => client.encrypt(slots, plan.input));
    const probabilities = await (await parties.evaluator()).softmax(plan, scores);
    return plan.unpack(probabilities.map((c) => client.decrypt(c)));
  };
};

function classifier({ params }: Setting, size: number): ReturnType<typeof compile> {
  const weights = rowsOf(1).slice(0, DIM).map((row) => row.map((score) => (score + 8) / 200)); // prettier-ignore
  return compile((t, { x }) => t.softmax(t.matmul(t.apply(t.matmul(x, weights), Math.tanh), weights)), {
    params,
    samples: [{ x: rowsOf(size) }],
  });
}

const program: Case = async (setting) => {
  const parties = partiesOf(setting);
  const programs = new Map([1, 10].map((size) => [size, classifier(setting, size)]));
  await Promise.all(programs.values());
  return async (size) => {
    const compiled = await programs.get(size)!;
    const client = await parties.client();
    await client.makeKeys(compiled);
    const inputs = client.encryptInputs(compiled, { x: rowsOf(size) });
    return client.decryptOutput(compiled, await (await parties.evaluator()).run(compiled, inputs));
  };
};

function pipelineCase(plugin: Plugin, host: string, task: 'text-generation' | 'feature-extraction'): Case {
  return (setting) => {
    const model = task === 'text-generation' ? setting.decoder : setting.encoder;
    const pipeline = lazy(async () => {
      const module = await import(host);
      module.env.localModelPath = '/';
      const load = plugin === (withEncryptedSoftmax as Plugin) ? { dtype: 'fp32', quantized: false } : {};
      const loaded = await plugin(module as never, optionsOf(setting)).pipeline(task, model, load);
      setting.onEnd(() => loaded.dispose());
      return loaded;
    });
    let calls = 0;
    return async (size) =>
      task === 'text-generation'
        ? (await pipeline())(textOf(size, calls++), { max_new_tokens: 2 })
        : (await pipeline())(textsOf(size), { pooling: 'mean' });
  };
}

const hostCases = Object.entries(HOST_PACKAGES).flatMap(([name, host]) => [
  [`${name} generate softmax`, pipelineCase(withEncryptedSoftmax as Plugin, host, 'text-generation')],
  [`${name} generate model`, pipelineCase(withEncryptedModel as Plugin, host, 'text-generation')],
  [`${name} embed`, pipelineCase(withEncryptedModel as Plugin, host, 'feature-extraction')],
]);

export const LIBRARY_CASES: Record<string, Case> = {
  'library softmax': (setting) => softmaxCase(setting),
  'library planSoftmax': planned,
  'library compile': (setting) => (size) => classifier(setting, size),
  'library program': program,
  'library runBatch': (setting) => (size) =>
    runBatch(textsOf(size), { ...optionsOf(setting), model: setting.decoder, maxNewTokens: 1, out: newPath(setting) }),
  ...Object.fromEntries(hostCases),
};
