// The settings of generation, from a model's files and from a call. Each works as in Python, or is refused by name.
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { checkFields, type Json } from '../model-json.js';

const whole = (least: number): z.ZodType<number> =>
  z.preprocess((value) => (typeof value === 'bigint' ? Number(value) : value), z.int().min(least));
const token = whole(0);
const tokens = z.array(token);
const share = z.number().min(0).max(1);
/** Some files say "none" with -1. */
const anyToken = whole(-100);

const WORKING = {
  max_length: whole(1),
  max_new_tokens: whole(1),
  min_length: whole(0),
  min_new_tokens: whole(0),
  max_time: z.number().min(0),
  stop_strings: z.union([z.string().min(1), z.array(z.string().min(1))]),
  do_sample: z.boolean(),
  num_beams: whole(1),
  num_return_sequences: whole(1),
  temperature: z.number().min(0),
  top_k: whole(-1),
  top_p: share,
  min_p: share,
  repetition_penalty: z.number().positive(),
  no_repeat_ngram_size: whole(0),
  bad_words_ids: z.array(tokens.min(1)),
  suppress_tokens: tokens,
  begin_suppress_tokens: tokens,
  forced_bos_token_id: token,
  forced_eos_token_id: z.union([token, tokens.min(1)]),
  eos_token_id: z.union([anyToken, tokens]),
  pad_token_id: anyToken,
  return_dict_in_generate: z.boolean(),
};
const schema = z.looseObject(Object.fromEntries(Object.entries(WORKING).map(([name, type]) => [name, type.nullish()])));

export type Settings = { readonly [Name in keyof typeof WORKING]?: z.infer<(typeof WORKING)[Name]> | null } & Json;

/** These change how Python works, or what an encoder-decoder starts with, and no token of a decoder. */
const HARMLESS = [
  ...['use_cache', 'cache_implementation', 'cache_config', 'max_cache_len', 'low_memory', 'prefill_chunk_size'],
  ...['compile_config', 'disable_compile', 'remove_invalid_values', 'bos_token_id', 'decoder_start_token_id'],
  ...['transformers_version', '_from_model_config', '_commit_hash'],
];

/** What no host does, each with the value that asks for nothing. Null, false and an empty list never ask. */
const UNSUPPORTED: Readonly<Record<'always' | 'sampling' | 'beams', Json>> = {
  always: {
    penalty_alpha: 0,
    encoder_repetition_penalty: 1,
    encoder_no_repeat_ngram_size: 0,
    guidance_scale: 1,
    sequence_bias: null,
    exponential_decay_length_penalty: null,
    force_words_ids: null,
    forced_decoder_ids: null,
    constraints: null,
    dola_layers: null,
    token_healing: null,
    watermarking_config: null,
  },
  sampling: { typical_p: 1, epsilon_cutoff: 0, eta_cutoff: 0, top_h: null },
  beams: {
    num_beam_groups: 1,
    diversity_penalty: 0,
    length_penalty: 1,
    early_stopping: null,
    renormalize_logits: null,
  },
};
const KNOWN = [...Object.keys(WORKING), ...HARMLESS, ...Object.values(UNSUPPORTED).flatMap(Object.keys)];

export function asksFor(value: unknown, neutral: unknown = null): boolean {
  const isPlain = Array.isArray(value) || (value as object | null | undefined)?.constructor === Object;
  return isPlain ? Object.keys(value as object).length > 0 : ![undefined, null, false, neutral].includes(value);
}

/** The hosts take config.json's fields as defaults too. As in Python, a name that is no setting has no effect. */
export function modelSettings(config: object, generationConfig: object, name: string): Settings {
  const read = (json: object, file: string): Settings => {
    const known = Object.entries(json).filter(([field, value]) => KNOWN.includes(field) && value !== undefined);
    return checkFields(schema, Object.fromEntries(known), `The ${file} of ${name}`);
  };
  const settings = { ...read(config, 'config.json'), ...read(generationConfig, 'generation_config.json') };
  // Files that list every default have this one, which Python does not take as a choice.
  return settings.max_length === 20 ? { ...settings, max_length: null } : settings;
}

export function callSettings(options: Json): Settings {
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const [unknown] = given.find(([name, value]) => !KNOWN.includes(name) && asksFor(value)) ?? [];
  if (unknown) {
    const cause = `\`${unknown.slice(0, 80)}\` is not an option of generation under encryption, with this transformers.js`;
    throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Leave it out. These are: ${Object.keys(WORKING).join(', ')}.`);
  }
  const parsed = schema.safeParse(Object.fromEntries(given));
  if (parsed.success) return parsed.data;
  const [{ path, message }] = parsed.error.issues;
  throw new CiphermaxError('BAD_ARGUMENT', `The option \`${String(path[0])}\` has a bad value (${message}).`);
}

/** `hasBeams` is whether the host can do a beam search. */
export function mergeSettings(ofModel: Settings, ofCall: Settings, hasBeams: boolean): Settings {
  const merged = { ...ofModel, ...ofCall };
  const num_beams = merged.num_beams ?? 1;
  const do_sample = merged.do_sample === true && merged.temperature !== 0;
  const refusal = (name: string, cause: string, alternative = ''): CiphermaxError => {
    if (name in ofCall) return new CiphermaxError('BAD_ARGUMENT', `${cause}. Leave ${name} out${alternative}.`);
    const remedy = `Take ${name} out of the model's generation_config.json, or give it as null${alternative}.`;
    return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. ${remedy}`);
  };
  if (num_beams > 1 && !hasBeams) {
    const cause = 'This transformers.js has no beam search: it takes num_beams, and follows one beam';
    throw refusal('num_beams', cause, ', or use @xenova/transformers');
  }
  if ((merged.num_return_sequences ?? 1) > num_beams)
    throw refusal(
      'num_return_sequences',
      'A prompt gets one sequence a beam',
      ', and repeat the prompt for more samples',
    );
  const { always, sampling, beams } = UNSUPPORTED;
  for (const [name, neutral] of Object.entries({ ...always, ...(do_sample && sampling), ...(num_beams > 1 && beams) }))
    if (asksFor(merged[name], neutral)) throw refusal(name, `transformers.js would ignore ${name}`);
  // The hosts read these two even where they ask for nothing, and fail.
  return { ...merged, num_beams, do_sample, forced_decoder_ids: null, guidance_scale: null };
}
