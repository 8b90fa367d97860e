// The host's own model class with our forward pass in it, so that generation stays the host's.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { completeGeneration } from '../generation/complete.js';
import { endedRows, endRows } from '../generation/ended-rows.js';
import { asksFor } from '../generation/settings.js';
import type { GenerationConfig, HostModel, HostTensor, HostOutputs } from '../host.js';
import { hostClass, isOlderHost, hostRowsOf } from '../host.js';
import { checkTokens } from '../vocabulary.js';
import { fitCall } from './generation.js';
import type { OpenedModel } from './open.js';
import type { Sequences } from './sequences.js';

interface Inputs {
  readonly input_ids?: HostTensor;
  readonly attention_mask?: HostTensor;
  readonly past_key_values?: Readonly<Record<string, object>> | null;
  /** The rows that generation has ended, which are not run again. */
  readonly ended?: readonly boolean[];
}

interface Beam {
  readonly output_token_ids: unknown;
  readonly model_input_ids: HostTensor;
  readonly attention_mask: HostTensor;
  prev_model_outputs?: HostOutputs | null;
}

/** The newer host renames each output `present.*` to `past_key_values.*`, and feeds it to the next step. */
const PRESENT = 'present.encrypted';
const PAST = 'past_key_values.encrypted';
const INPUTS = ['input_ids', 'attention_mask', 'past_key_values', 'ended', 'use_cache', 'return_dict'];

export function hostModel<Past extends { readonly length: number }>(sequences: Sequences<Past>): HostModel {
  const { host, folder, tokenizer, generation } = sequences.opened;
  const older = isOlderHost(host);
  const model = emptyModel(sequences.opened);

  // The host passes an empty tensor around as the cache, and reads the length off its shape.
  const caches = new WeakMap<object, { readonly rows: readonly Past[]; readonly columns: number }>();

  model.forward = async (inputs: Inputs) => {
    const rows = visibleTokens(inputs);
    const [given] = Object.values(inputs.past_key_values ?? {});
    const past = given && caches.get(given);
    if (given && past?.rows.length !== rows.length)
      throw badArgument('past_key_values', 'what this model returned for as many sequences', 'another cache');
    const { vocabulary } = folder.config;
    const running = [...rows.entries()].filter(([i]) => !inputs.ended?.[i]);
    for (const [i, tokens] of running) {
      checkTokens(tokens, vocabulary);
      sequences.check(tokens.length && tokens.length + (past?.rows[i].length ?? 0));
    }

    const logits = new Float32Array(rows.length * vocabulary);
    const conversations = [...(past?.rows ?? [])];
    for (const [i, tokens] of running) {
      const step = await sequences.advance(tokens, past?.rows[i]);
      conversations[i] = step.conversation;
      logits.set(step.logits, i * vocabulary);
    }
    const columns = (past?.columns ?? 0) + inputs.input_ids!.dims[1];
    const cache = new host.Tensor('float32', new Float32Array(0), [rows.length, 0, columns, 0]);
    caches.set(cache, { rows: conversations, columns });
    const state = older ? { past_key_values: { [PAST]: cache } } : { [PRESENT]: cache };
    return { logits: new host.Tensor('float32', logits, [rows.length, 1, vocabulary]), ...state } as HostOutputs;
  };

  // The older host's own step drops the mask, so that a prompt would attend to its padding.
  if (older) {
    model.runBeam = async (beam: Beam) => {
      const past_key_values = beam.prev_model_outputs?.past_key_values;
      const attention_mask = past_key_values ? undefined : beam.attention_mask;
      beam.prev_model_outputs = await model.forward({
        input_ids: beam.model_input_ids,
        attention_mask,
        past_key_values,
      });
      return beam.prev_model_outputs;
    };
  } else {
    const prepare = model.prepare_inputs_for_generation!;
    model.prepare_inputs_for_generation = (ids, inputs, config) => ({
      ...(prepare.call(model, ids, inputs, config) as Inputs),
      ended: endedRows(config as GenerationConfig),
    });
  }
  model.dispose = () => sequences.close().then(() => []);
  completeGeneration(model, {
    defaults: generation,
    tokenizer,
    takesTopP: true,
    prepare: (call) => fitCall(call, sequences),
  });
  endRows(model);
  return Object.defineProperty(model, 'encryption', { value: sequences.encryption });
}

/** Only the class's generation is used, so LLaMa's serves for a family that the host does not know. */
function emptyModel({ host, folder, files: { config: json, generation_config } }: OpenedModel): HostModel {
  const config = new (hostClass(host, 'PretrainedConfig')!)(json);
  const Model =
    hostClass<HostModel>(host, folder.config.architecture) ?? hostClass<HostModel>(host, 'LlamaForCausalLM')!;
  if (isOlderHost(host)) return new Model(config, undefined, generation_config);
  return new Model(config, {}, { generation_config });
}

/** Each row's new tokens without their padding, which is never sent. */
function visibleTokens(inputs: Inputs): number[][] {
  const { input_ids: ids, attention_mask: mask } = inputs;
  const [other] = Object.entries(inputs).find(([name, value]) => !INPUTS.includes(name) && asksFor(value)) ?? [];
  if (other) {
    const remedy = 'Give input_ids and their attention_mask, from which the positions follow.';
    throw new CiphermaxError('BAD_ARGUMENT', `An encrypted model does not take \`${other.slice(0, 80)}\`. ${remedy}`);
  }
  if (ids?.dims?.length !== 2) throw badArgument('input_ids', 'a tensor of [sequences, tokens]', typeof ids);
  const [count, length] = ids.dims;
  if (mask && !(mask.dims?.length === 2 && mask.dims[0] === count && mask.dims[1] >= length))
    throw badArgument('attention_mask', `a tensor of [${count}, at least ${length}]`, mask.dims ?? typeof mask);
  const flags = mask && hostRowsOf(mask);
  // The mask also covers the cached tokens, so the new ones are at its end.
  return hostRowsOf(ids).map((tokens, row) => tokens.filter((_, i) => flags?.[row].at(i - length) !== 0));
}
