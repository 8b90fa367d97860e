// Reads a tokenizer's files as Python does, into a form that all hosts read alike.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { checkFields, type Json, readModelText, readOptionalJson } from '../model-json.js';
import { spellOutBertNormalizer } from './bert-normalizer.js';
import { convertVocabulary, WORD_PIECE } from './vocabulary-files.js';

export const SPECIAL_TOKENS = ['bos', 'eos', 'unk', 'sep', 'pad', 'cls', 'mask'].map((kind) => `${kind}_token`);

const END = '<|endoftext|>';
const BERT = { unk_token: '[UNK]', sep_token: '[SEP]', pad_token: '[PAD]', cls_token: '[CLS]', mask_token: '[MASK]' };
const ROBERTA = { unk_token: '<unk>', sep_token: '</s>', pad_token: '<pad>', cls_token: '<s>', mask_token: '<mask>' };
/** Python's classes have these tokens where the files name none, as GPT-2's do not. */
const DEFAULT_TOKENS: Readonly<Record<string, Json>> = {
  Llama: { bos_token: '<s>', eos_token: '</s>', unk_token: '<unk>' },
  GPT2: { bos_token: END, eos_token: END, unk_token: END },
  Qwen2: { eos_token: END, unk_token: END, pad_token: END },
  Bert: BERT,
  DistilBert: BERT,
  Roberta: ROBERTA,
  XLMRoberta: ROBERTA,
  MPNet: { ...ROBERTA, unk_token: '[UNK]' },
};
const KIND_OF_MODEL: Readonly<Record<string, string>> = {
  llama: 'Llama',
  mistral: 'Llama',
  gpt2: 'GPT2',
  qwen2: 'Qwen2',
  qwen3: 'Qwen2',
  bert: 'Bert',
  distilbert: 'DistilBert',
  roberta: 'Roberta',
  'xlm-roberta': 'XLMRoberta',
  mpnet: 'MPNet',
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
  do_lower_case: z.boolean().nullish(),
  strip_accents: z.boolean().nullish(),
  model_max_length: z.number().nullish(),
  /** Its earlier name. */
  max_len: z.number().nullish(),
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
  const config = read('tokenizer_config.json', configSchema);
  const kind =
    config.tokenizer_class?.replace(/Tokenizer(Fast)?$/, '') ??
    KIND_OF_MODEL[String(readOptionalJson(folder, 'config.json').model_type)];
  nameSpecialTokens(config, { ...DEFAULT_TOKENS[kind], ...readOptionalJson(folder, 'special_tokens_map.json') });
  const json = existsSync(join(folder, 'tokenizer.json'))
    ? read('tokenizer.json', jsonSchema)
    : jsonSchema.parse(convertVocabulary(folder, kind, config));
  if (Object.keys(json.model.vocab).length === 0) {
    const cause = `${join(folder, 'tokenizer.json')} has an empty vocabulary`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Save the model's own tokenizer there, or download it again.`);
  }
  // Early files, as GPT-2's, name no type, and the older host then takes whole words for tokens.
  json.model.type ??= typeOf(json.model);

  for (const [id, token] of Object.entries(config.added_tokens_decoder ?? {}))
    if (!json.added_tokens.some((added) => added.id === Number(id)))
      json.added_tokens.push({ ...token, id: Number(id) });
  if (json.normalizer?.type === 'BertNormalizer')
    json.normalizer = spellOutBertNormalizer(json.normalizer, WORD_PIECE.includes(kind) ? config : {});
  if (OBEY_ADD_BOS.includes(kind)) obeyAddBos(json, config, folder);
  settleSpaces(json, config, kind);
  config.chat_template = readTemplate(join(folder, 'chat_template.jinja')) ?? config.chat_template;
  config.model_max_length ??= config.max_len ?? Infinity;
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
  return existsSync(path) ? readModelText(path, 'a chat template') : undefined;
}
