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
import { encryptedEncodings, type Encodings, type OpenEncoder } from './encoders/encodings.js';
import { hostEncoder } from './encoders/host-model.js';
import { encoderForTasks } from './encoders/model.js';
import { callPipeline, pipelineClassOf } from './encoders/pipelines.js';
import { hostModel } from './host-model.js';
import type { ModelEncryption } from './lazy-engine.js';
import { type LoadOptions, locateOptions } from './load-options.js';
import { checkModelOptions, locateServed, type ModelOptions, openModel } from './open.js';
import { encryptedSequences, type OpenDecoder } from './sequences.js';
import { type EncoderTask, taskNamed, taskOfClass, TASKS } from './task-names.js';
import { generateText } from './text-generation.js';
import { openTokenizer, requireTokenizer } from './tokenizer.js';

const GENERATION = 'text-generation';
const AUTO_CLASSES = ['', 'ForCausalLM', 'ForSequenceClassification', 'ForTokenClassification'].map(
  (head) => `AutoModel${head}`,
);

/**
 * A copy of the transformers.js module whose `pipeline` and model classes load wholly encrypted models. For other tasks
 * they refuse to load, so that nothing runs in the clear by mistake.
 */
export function hookWholeModels<T extends object>(
  transformers: T,
  openDecoder: OpenDecoder,
  options: ModelOptions,
  openEncoder: OpenEncoder,
): T {
  const host = checkHost(transformers);
  checkModelOptions(options);

  async function generator(name: string, load?: LoadOptions): Promise<HostPipeline> {
    const opened = await openModel(host, name, options, load, [GENERATION]);
    const tokenizer = requireTokenizer(opened, name);
    const sequences = await encryptedSequences(opened, openDecoder);
    const model = hostModel({ ...sequences, advance: sequences.chats.advance });
    const Pipeline = hostClass<HostPipeline>(host, 'TextGenerationPipeline')!;
    const instance = new Pipeline({ task: GENERATION, model, tokenizer });
    return Object.assign(instance, { _call: generateText.bind(undefined, instance, sequences) });
  }

  async function loadEncoder(task: EncoderTask, name: string, load?: LoadOptions): Promise<Encodings> {
    return encryptedEncodings(encoderForTasks(await openModel(host, name, options, load, [task]), [task]), openEncoder);
  }

  async function encoder(task: EncoderTask, name: string, load?: LoadOptions): Promise<HostPipeline> {
    const encodings = await loadEncoder(task, name, load);
    const Pipeline = hostClass<HostPipeline>(host, pipelineClassOf(task))!;
    const instance = new Pipeline({ task, model: hostEncoder(encodings), tokenizer: encodings.model.tokenizer });
    return Object.assign(instance, { _call: callPipeline.bind(undefined, encodings) });
  }

  async function pipeline(asked: string, name: string, load: LoadOptions = {}): Promise<HostPipeline> {
    const task = taskNamed(asked);
    if (!task) throw notEncrypted(`the task ${JSON.stringify(asked)}`, Object.keys(TASKS));
    const instance = await (task === GENERATION ? generator(name, load) : encoder(task, name, load));
    load.progress_callback?.({ status: 'ready', task, model: name });
    const { encryption } = instance.model as HostModel & { readonly encryption: ModelEncryption };
    return Object.defineProperty(instance, 'encryption', { value: encryption });
  }

  function hookClass(className: string, stock: Loader<HostModel>): Loader<HostModel> {
    const fromPretrained: Loader<HostModel>['from_pretrained'] = async (name, load) => {
      const task = taskOfClass(className);
      if (!task) throw notEncrypted(className, AUTO_CLASSES);
      if (task !== GENERATION) return hostEncoder(await loadEncoder(task, name, load));
      return hostModel(await encryptedSequences(await openModel(host, name, options, load, [task]), openDecoder));
    };
    return withLoader(stock, fromPretrained);
  }

  const AutoTokenizer = withLoader(host.AutoTokenizer, async (name, load = {}) => {
    const folder =
      options.server === undefined
        ? locateTokenizer(name, locateOptions(host, name, load, options))
        : locateServed(name, options);
    return openTokenizer(host, await folder);
  });
  const classes = Object.entries(transformers).filter(([, member]) => isModelClass(host, member));
  const hooked = classes.map(([name, stock]) => [name, hookClass(name, stock)]);
  return { ...transformers, ...Object.fromEntries(hooked), AutoTokenizer, pipeline };
}

function notEncrypted(asked: string, known: readonly string[]): CiphermaxError {
  const remedy = `Use one of ${known.join(', ')}, or withEncryptedSoftmax.`;
  return new CiphermaxError('UNSUPPORTED_MODEL', `withEncryptedModel does not run ${asked}. ${remedy}`);
}
