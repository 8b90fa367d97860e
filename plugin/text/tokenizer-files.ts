// Reads a tokenizer's files as Python does, into a form that all hosts read alike.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { isWebPage } from '../../models/files/transfer.js';
import { CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/file-errors.js';
import { encodingOf } from '../../support/text-file.js';
import { checkFields, type Json, readOptionalJson } from '../model-json.js';

export const SPECIAL_TOKENS = ['bos', 'eos', 'unk', 'sep', 'pad', 'cls', 'mask'].map((kind) => `${kind}_token`);

const END = '<|endoftext|>';
/** Python's classes have these tokens where the files name none, as GPT-2's do not. */
const DEFAULT_TOKENS: Readonly<Record<string, Json>> = {
  Llama: { bos_token: '<s>', eos_token: '</s>', unk_token: '<unk>' },
  GPT2: { bos_token: END, eos_token: END, unk_token: END },
  Qwen2: { eos_token: END, unk_token: END, pad_token: END },
};
const KIND_OF_MODEL: Readonly<Record<string, string>> = {
  llama: 'Llama',
  mistral: 'Llama',
  gpt2: 'GPT2',
  qwen2: 'Qwen2',
  qwen3: 'Qwen2',
};
/** The classes in which `add_bos_token` goes before tokenizer.json. */
const OBEY_ADD_BOS = ['Llama', 'CodeLlama', 'Gemma', 'Cohere', 'GPTNeoX'];

const addedToken = z.looseObject({ content: z.string(), special: z.boolean().optional() });
const part = z.looseObject({}).nullable().default(null);
const jsonSchema = z.looseObject({
  model: z.looseObject({
    type: z.string().optional(),
    // A vocabulary is too large to check entry by entry.
    vocab: z.custom<Record<string, number> | [string, number][]>((vocab) => vocab instanceof Object),
    merges: z.custom<(string | string[])[]>(Array.isArray).optional(),
  }),
  added_tokens: z.array(addedToken.extend({ id: z.int() })).default([]),
  normalizer: part,
  pre_tokenizer: part,
  post_processor: part,
  decoder: part,
});
const configSchema = z.looseObject({
  tokenizer_class: z.string().nullish(),
  add_bos_token: z.boolean().nullish(),
  add_eos_token: z.boolean().nullish(),
  added_tokens_decoder: z.record(z.string().regex(/^\d+$/), addedToken).nullish(),
  chat_template: z.union([z.string(), z.array(z.object({ name: z.string(), template: z.string() }))]).nullish(),
});

type TokenizerJson = z.infer<typeof jsonSchema>;
type TokenizerConfig = z.infer<typeof configSchema>;

export function readTokenizerFiles(folder: string): { json: TokenizerJson; config: TokenizerConfig } {
  const read = <T>(file: string, schema: z.ZodType<T>): T =>
    checkFields(schema, readOptionalJson(folder, file), join(folder, file));
  const json = read('tokenizer.json', jsonSchema);
  const config = read('tokenizer_config.json', configSchema);
  if (Object.keys(json.model.vocab).length === 0) {
    const cause = `${join(folder, 'tokenizer.json')} has an empty vocabulary`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Save the model's own tokenizer there, or download it again.`);
  }
  // Early files, as GPT-2's, name no type, and the older host then takes whole words for tokens.
  json.model.type ??= typeOf(json.model);
  const kind =
    config.tokenizer_class?.replace(/Tokenizer(Fast)?$/, '') ??
    KIND_OF_MODEL[String(readOptionalJson(folder, 'config.json').model_type)];

  for (const [id, token] of Object.entries(config.added_tokens_decoder ?? {}))
    if (!json.added_tokens.some((added) => added.id === Number(id)))
      json.added_tokens.push({ ...token, id: Number(id) });
  nameSpecialTokens(config, { ...DEFAULT_TOKENS[kind], ...readOptionalJson(folder, 'special_tokens_map.json') });
  if (OBEY_ADD_BOS.includes(kind)) obeyAddBos(json, config, folder);
  settleSpaces(json, config, kind);
  config.chat_template = readTemplate(join(folder, 'chat_template.jinja')) ?? config.chat_template;
  config.model_max_length ??= Infinity;
  return { json, config };
}

function typeOf({ vocab, merges }: TokenizerJson['model']): string {
  if (merges) return 'BPE';
  return Array.isArray(vocab) ? 'Unigram' : 'WordPiece';
}

function nameSpecialTokens(config: TokenizerConfig, fallback: Json): void {
  for (const name of SPECIAL_TOKENS) {
    const token = name in config ? config[name] : fallback[name];
    config[name] = (token as { content?: unknown } | null | undefined)?.content ?? token;
  }
}

/** Python 5 saves neither setting, and then tokenizer.json has the answer. */
function obeyAddBos(json: TokenizerJson, config: TokenizerConfig, folder: string): void {
  if (config.add_bos_token == null && config.add_eos_token == null) return;
  const special_tokens: Json = {};
  const named = (name: string): object => {
    const content = String(config[name]);
    const added = json.added_tokens.find((token) => token.content === content);
    const id = added?.id ?? (json.model.vocab as Record<string, number>)[content];
    if (typeof id !== 'number') {
      const cause = `${join(folder, 'tokenizer_config.json')} has add_${name}, but its ${name} is not in the vocabulary`;
      throw new CiphermaxError('BAD_FILE', `${cause}. Mend it, or download it again.`);
    }
    special_tokens[content] = { id: content, ids: [id], tokens: [content] };
    return { SpecialToken: { id: content, type_id: 0 } };
  };
  const start = config.add_bos_token === false ? [] : [named('bos_token')];
  const end = config.add_eos_token ? [named('eos_token')] : [];
  const [single, second] = ['A', 'B'].map((id) => [...start, { Sequence: { id, type_id: 0 } }, ...end]);
  json.post_processor = { type: 'TemplateProcessing', single, pair: [...single, ...second], special_tokens };
}

/** The hosts differ from Python, and from each other, in where they add a space and where they take one away. */
function settleSpaces(json: TokenizerJson, config: TokenizerConfig, kind?: string): void {
  if (kind === 'Llama') {
    if (config.legacy === false && JSON.stringify(json.normalizer).includes('"Prepend"')) {
      json.normalizer = null;
      json.pre_tokenizer = { type: 'Metaspace', replacement: '▁', prepend_scheme: 'first' };
    }
    // Otherwise the earlier hosts put steps of their own in place of the file's.
    config.legacy = true;
  }
  if (json.pre_tokenizer?.type === 'ByteLevel' && typeof config.add_prefix_space === 'boolean')
    json.pre_tokenizer.add_prefix_space = config.add_prefix_space;
  [json.pre_tokenizer, json.decoder].forEach(spellOutMetaspace);
  // The hosts tidy by default, which makes "a." of "a .". Python does so only if asked, and never for BPE.
  config.clean_up_tokenization_spaces = config.clean_up_tokenization_spaces === true && json.model.type !== 'BPE';
}

/** The older host reads only `add_prefix_space`, and the newest only `prepend_scheme`. */
function spellOutMetaspace(step: Json | null): void {
  if (step?.type === 'Sequence') ((step.pretokenizers ?? step.decoders) as Json[]).forEach(spellOutMetaspace);
  if (step?.type !== 'Metaspace') return;
  step.prepend_scheme ??= step.add_prefix_space === false ? 'never' : 'always';
  step.add_prefix_space = step.prepend_scheme !== 'never';
}

/** Python saves the template in a file of its own, which goes before the one in the config. No host reads it. */
export function readTemplate(path: string): string | undefined {
  if (!existsSync(path)) return undefined;
  try {
    const bytes = readFileSync(path);
    const template = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
    if (!isWebPage(template)) return template;
  } catch (error) {
    throw explainPathError(error, 'read', path);
  }
  throw new CiphermaxError('BAD_FILE', `${path} is a web page, not a chat template. Delete it, or save the raw file.`);
}
