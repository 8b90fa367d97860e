// Makes a host's `generate` mean what Python's does. The loop and the sampler stay the host's.
import type { HostModel, HostTensor, HostTokenizer } from '../host.js';
import type { Json } from '../model-json.js';
import { completeProcessors } from './processors.js';
import { callSettings, mergeSettings, type Settings } from './settings.js';
import { completeStopping } from './stopping.js';

/** One call of `generate`, in either host's convention. */
export interface GenerateCall {
  readonly ids?: HostTensor;
  readonly mask?: HostTensor | null;
  readonly hasCache: boolean;
  /** The caller's own, and those merged with the model's. */
  readonly asked: Settings;
  readonly settings: Settings;
}

export interface Completion {
  /** Those of the model's files. */
  readonly defaults: Settings;
  readonly tokenizer?: HostTokenizer;
  /** False where the encrypted softmax of the vocabulary applies top_p itself. */
  readonly takesTopP: boolean;
  /** May refuse a call, or change it. */
  readonly prepare?: (call: GenerateCall) => GenerateCall;
}

export function completeGeneration(model: HostModel, completion: Completion): void {
  const { defaults, tokenizer, takesTopP, prepare = (call) => call } = completion;
  const { generate } = model;
  const older = model.runBeam !== undefined;

  function settle(ids: unknown, mask: unknown, options: Json, hasCache = false): GenerateCall {
    // Python is given the tokenizer for stop_strings. Here the model has its own.
    const asked = callSettings({ ...options, tokenizer: undefined });
    const settings = mergeSettings(defaults, asked, older);
    return prepare({ ids: ids as HostTensor, mask: mask as HostTensor, hasCache, asked, settings });
  }

  async function generateOlder(
    inputs: unknown,
    options: unknown,
    processors: unknown,
    more: unknown,
  ): Promise<unknown> {
    const { callback_function, ...rest } = { ...(options as Json) };
    const { mask, settings } = settle(inputs, (more as Json | undefined)?.inputs_attention_mask, rest);
    return generate.call(model, inputs, { ...settings, callback_function }, processors, {
      inputs_attention_mask: mask,
    });
  }

  async function generateNewer(options: unknown): Promise<unknown> {
    const { inputs, input_ids, attention_mask, past_key_values, generation_config, ...others } = {
      ...(options as Json),
    };
    const { logits_processor, stopping_criteria, streamer, ...rest } = others;
    // A GenerationConfig has null for all that it leaves to the model.
    const configured = Object.entries(generation_config ?? {}).filter(([, value]) => value !== null);
    const all = { ...Object.fromEntries(configured), ...rest };
    const { ids, mask, settings } = settle(input_ids ?? inputs, attention_mask, all, Boolean(past_key_values));
    return generate.call(model, {
      input_ids: ids,
      attention_mask: mask,
      ...(past_key_values !== undefined && { past_key_values }),
      generation_config: settings,
      logits_processor,
      stopping_criteria,
      streamer,
    });
  }

  model.generate = older ? generateOlder : generateNewer;
  completeProcessors(model, takesTopP);
  completeStopping(model, tokenizer);
}
