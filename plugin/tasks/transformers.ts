import { CiphermaxError } from '../../support/errors.js';
import { checkHost, hostClass, type HostModel, type HostPipeline, type Loader } from '../host.js';
import { isModelClass } from '../softmax/transformers.js';
import { hostModel, MODEL_CLASSES } from './host-model.js';
import { checkModelOptions, type LoadOptions, type ModelOptions, openModel } from './open.js';
import { encryptedSequences, type OpenDecoder } from './sequences.js';
import { requireTokenizer } from './tokenizer.js';

const TASK = 'text-generation';
const CAUSAL_CLASSES = ['AutoModelForCausalLM', ...Object.values(MODEL_CLASSES)];

interface Generator extends HostPipeline {
  _default_generation_config?: { readonly max_new_tokens?: number };
}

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
    const Pipeline = hostClass<Generator>(host, 'TextGenerationPipeline')!;
    const generator = new Pipeline({ task, model: hostModel(sequences), tokenizer });
    softenDefaultLength(generator, opened.context);
    load.progress_callback?.({ status: 'ready', task, model: name });
    return Object.defineProperty(generator, 'encryption', { value: sequences.encryption });
  }

  function hookClass(className: string, stock: Loader<HostModel>): Loader<HostModel> {
    const fromPretrained: Loader<HostModel>['from_pretrained'] = async (name, load) => {
      if (!CAUSAL_CLASSES.includes(className)) throw onlyGenerates(className, 'AutoModelForCausalLM');
      return hostModel(await encryptedSequences(await openModel(host, name, options, load), openDecoder));
    };
    // A proxy, so that instanceof and the other static members work as before.
    return new Proxy(stock, {
      get: (target, key) => (key === 'from_pretrained' ? fromPretrained : Reflect.get(target, key)),
    });
  }

  const classes = Object.entries(transformers).filter(([, member]) => isModelClass(host, member));
  const hooked = classes.map(([name, stock]) => [name, hookClass(name, stock)]);
  return { ...transformers, ...Object.fromEntries(hooked), pipeline };
}

/** The newer pipeline asks for 256 tokens where its caller names no number. That default must not refuse a prompt. */
function softenDefaultLength(generator: Generator, context: number): void {
  const { max_new_tokens: usual, ...defaults } = generator._default_generation_config ?? {};
  if (usual === undefined) return;
  const marked = { ...defaults, usual };
  generator._default_generation_config = marked as object;
  const { model } = generator;
  const { generate } = model;
  model.generate = (call) => {
    const { usual, ...rest } = call as { usual?: number; input_ids: { dims: number[] } };
    if (usual === undefined) return generate.call(model, call);
    const max_new_tokens = Math.max(1, Math.min(usual, context - rest.input_ids.dims[1]));
    return generate.call(model, { max_new_tokens, ...rest });
  };
}

function onlyGenerates(asked: string, remedy: string): CiphermaxError {
  const cause = `withEncryptedModel runs models that generate text, not ${asked}`;
  return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Use ${remedy}, or withEncryptedSoftmax.`);
}
