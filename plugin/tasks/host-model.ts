// The host's own model class with our forward pass in it, so that generation stays the host's.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { hostClass, type HostModel, type HostTensor, isOlderHost, type Outputs } from '../host.js';
import { readOptionalJson } from '../model-json.js';
import { guardGeneration } from './generation.js';
import type { Sequences } from './sequences.js';

export const MODEL_CLASSES: Readonly<Record<string, string>> = {
  llama: 'LlamaForCausalLM',
  mistral: 'MistralForCausalLM',
  qwen2: 'Qwen2ForCausalLM',
};

interface Inputs {
  readonly input_ids?: HostTensor;
  readonly attention_mask?: HostTensor;
  readonly past_key_values?: Readonly<Record<string, object>> | null;
  readonly position_ids?: unknown;
  readonly inputs_embeds?: unknown;
}

interface Beam {
  readonly output_token_ids: unknown;
  readonly model_input_ids: HostTensor;
  readonly attention_mask: HostTensor;
  prev_model_outputs?: Outputs | null;
}

/** The newer host renames each output `present.*` to `past_key_values.*`, and feeds it to the next step. */
const PRESENT = 'present.encrypted';
const PAST = 'past_key_values.encrypted';

export function hostModel<Past extends { readonly length: number }>(sequences: Sequences<Past>): HostModel {
  const { host, folder } = sequences.opened;
  const older = isOlderHost(host);
  const json = readOptionalJson(folder.path, 'config.json');
  const generation_config = readOptionalJson(folder.path, 'generation_config.json');
  const config = new (hostClass(host, 'PretrainedConfig')!)(json);
  const Model = hostClass<HostModel>(host, MODEL_CLASSES[String(json.model_type)])!;
  const model = older ? new Model(config, undefined, generation_config) : new Model(config, {}, { generation_config });

  // The host passes an empty tensor around as the cache, and reads the length off its shape.
  const caches = new WeakMap<object, { readonly rows: readonly Past[]; readonly columns: number }>();

  model.forward = async (inputs: Inputs) => {
    const rows = visibleTokens(inputs);
    const [given] = Object.values(inputs.past_key_values ?? {});
    const past = given && caches.get(given);
    if (given && past?.rows.length !== rows.length)
      throw badArgument('past_key_values', 'what this model returned for as many sequences', 'another cache');
    for (const [i, tokens] of rows.entries())
      sequences.check(tokens.length && tokens.length + (past?.rows[i].length ?? 0));

    const { vocabulary } = folder.config;
    const logits = new Float32Array(rows.length * vocabulary);
    const conversations: Past[] = [];
    for (const [i, tokens] of rows.entries()) {
      const step = await sequences.advance(tokens, past?.rows[i]);
      conversations.push(step.conversation);
      logits.set(step.logits, i * vocabulary);
    }
    const columns = (past?.columns ?? 0) + inputs.input_ids!.dims[1];
    const cache = new host.Tensor('float32', new Float32Array(0), [rows.length, 0, columns, 0]);
    caches.set(cache, { rows: conversations, columns });
    const state = older ? { past_key_values: { [PAST]: cache } } : { [PRESENT]: cache };
    return { logits: new host.Tensor('float32', logits, [rows.length, 1, vocabulary]), ...state } as Outputs;
  };

  // The older host's own step drops the mask, so that a prompt would attend to its padding.
  if (older) {
    model.runBeam = async (beam: Beam) => {
      const past_key_values = beam.prev_model_outputs?.past_key_values;
      const attention_mask = past_key_values ? undefined : beam.attention_mask;
      const outputs = await model.forward({ input_ids: beam.model_input_ids, attention_mask, past_key_values });
      return (beam.prev_model_outputs = outputs);
    };
  }
  model.dispose = () => sequences.close().then(() => []);
  guardGeneration(model, sequences);
  return Object.defineProperty(model, 'encryption', { value: sequences.encryption });
}

/** Each row's new tokens without their padding, which is never sent. */
function visibleTokens({ input_ids: ids, attention_mask: mask, position_ids, inputs_embeds }: Inputs): number[][] {
  if (position_ids || inputs_embeds) {
    const message = 'An encrypted model takes neither position_ids nor inputs_embeds. Give input_ids and their mask.';
    throw new CiphermaxError('BAD_ARGUMENT', message);
  }
  if (ids?.dims?.length !== 2) throw badArgument('input_ids', 'a tensor of [sequences, tokens]', typeof ids);
  const [count, length] = ids.dims;
  if (mask && !(mask.dims?.length === 2 && mask.dims[0] === count && mask.dims[1] >= length))
    throw badArgument('attention_mask', `a tensor of [${count}, at least ${length}]`, mask.dims ?? typeof mask);
  const [tokens, flags] = [ids, mask].map((tensor) => tensor && Array.from(tensor.data, Number));
  const width = mask?.dims[1] ?? length;
  // The mask also covers the cached tokens, so the new ones are at its end.
  return Array.from({ length: count }, (_, row) =>
    tokens!.slice(row * length, (row + 1) * length).filter((_, i) => flags?.[(row + 1) * width - length + i] !== 0),
  );
}
