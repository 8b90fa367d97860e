import { locateTokenizer } from '../../models/files/locate.js';
import { CiphermaxError } from '../../support/errors.js';
import {
  checkHost,
  hostClass,
  type HostModel,
  type HostPipeline,
  isModelClass,
  type Loader,
  withLoader,
} from '../host.js';
import { hostModel } from './host-model.js';
import { type LoadOptions, locateOptions } from './load-options.js';
import { checkModelOptions, type ModelOptions, openModel } from './open.js';
import { encryptedSequences, type OpenDecoder } from './sequences.js';
import { generateText } from './text-generation.js';
import { openTokenizer, requireTokenizer } from './tokenizer.js';

const TASK = 'text-generation';
const CAUSAL_CLASS = /(ForCausalLM|LMHeadModel)$/;

/**
 * A copy of the transformers.js module whose `pipeline` and causal model classes load wholly encrypted models. Its
 * other tasks and model classes refuse to load, so that nothing runs in the clear by mistake.
 */
export function hookWholeModels<T extends object>(transformers: T, openDecoder: OpenDecoder, options: ModelOptions): T {
  const host = checkHost(transformers);
  checkModelOptions(options);

  async function pipeline(task: string, name: string, load: LoadOptions = {}): Promise<HostPipeline> {
    if (task !== TASK) throw onlyGenerates(`the task ${JSON.stringify(task)}`, `pipeline('${TASK}', ...)`);
    const opened = await openModel(host, name, options, load);
    const tokenizer = requireTokenizer(opened, name);
    const sequences = await encryptedSequences(opened, openDecoder);
    const Pipeline = hostClass<HostPipeline>(host, 'TextGenerationPipeline')!;
    const generator = new Pipeline({ task, model: hostModel(sequences), tokenizer });
    Object.assign(generator, { _call: generateText.bind(undefined, generator, opened) });
    load.progress_callback?.({ status: 'ready', task, model: name });
    return Object.defineProperty(generator, 'encryption', { value: sequences.encryption });
  }

  function hookClass(className: string, stock: Loader<HostModel>): Loader<HostModel> {
    const fromPretrained: Loader<HostModel>['from_pretrained'] = async (name, load) => {
      if (!CAUSAL_CLASS.test(className)) throw onlyGenerates(className, 'AutoModelForCausalLM');
      return hostModel(await encryptedSequences(await openModel(host, name, options, load), openDecoder));
    };
    return withLoader(stock, fromPretrained);
  }

  const AutoTokenizer = withLoader(host.AutoTokenizer, async (name, load = {}) =>
    openTokenizer(host, await locateTokenizer(name, locateOptions(host, name, load, options))),
  );
  const classes = Object.entries(transformers).filter(([, member]) => isModelClass(host, member));
  const hooked = classes.map(([name, stock]) => [name, hookClass(name, stock)]);
  return { ...transformers, ...Object.fromEntries(hooked), AutoTokenizer, pipeline };
}

function onlyGenerates(asked: string, remedy: string): CiphermaxError {
  const cause = `withEncryptedModel runs models that generate text, not ${asked}`;
  return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Use ${remedy}, or withEncryptedSoftmax.`);
}
