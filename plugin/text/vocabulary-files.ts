// Early models have a bare vocabulary in place of a tokenizer.json. This makes of it what Python's converters make.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { checkFields, type Json, readModelText, readOptionalJson } from '../model-json.js';

type Vocabulary = Record<string, number>;

const idsSchema = z.record(z.string(), z.int().nonnegative());
/** The classes that split text as BERT does, or as RoBERTa does. Others with such files need code of their own. */
export const WORD_PIECE = ['Bert', 'DistilBert', 'MPNet'];
const BYTE_PAIRS = ['Roberta'];
/** Settings of Python's slow BERT tokenizer that no tokenizer.json can express. */
const SLOW_SETTINGS = { do_basic_tokenize: true, never_split: null };

/** `config` has the special tokens as text. */
export function convertVocabulary(folder: string, kind: string | undefined, config: Json): Json {
  const hasWords = existsSync(join(folder, 'vocab.txt'));
  const kinds = hasWords ? WORD_PIECE : BYTE_PAIRS;
  if (!kinds.includes(kind!)) {
    const cause = `${folder} has no tokenizer.json, which a tokenizer of the kind ${kind ?? 'unknown'} needs`;
    throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Write one with Python's tokenizer.save_pretrained.`);
  }
  const file = join(folder, hasWords ? 'vocab.txt' : 'vocab.json');
  const vocab = hasWords ? readWords(file) : readIds(folder, 'vocab.json');
  const added = readIds(folder, 'added_tokens.json');
  const named = (name: string): [content: string, id: number] => {
    const content = String(config[name]);
    const id = added[content] ?? vocab[content];
    if (typeof id === 'number') return [content, id];
    const cause = `${file} lacks the ${name} ${JSON.stringify(content)}`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Save the model's own vocabulary there, or download it again.`);
  };
  const special = Object.keys(config).filter((name) => name.endsWith('_token') && typeof config[name] === 'string');
  const known = special.filter((name) => name !== 'mask_token' || String(config[name]) in vocab).map(named);
  const added_tokens = [...new Map([...Object.entries(added), ...known])].map(([content, id]) => {
    const isSpecial = known.some(([name]) => name === content);
    return { id, content, special: isSpecial, normalized: !isSpecial, lstrip: content === '<mask>' };
  });
  const type = kind!.endsWith('Bert') ? 'BertProcessing' : 'RobertaProcessing';
  const post_processor = { type, cls: named('cls_token'), sep: named('sep_token') };
  return { added_tokens, post_processor, ...(hasWords ? wordPiece(vocab, config, folder) : bytePairs(vocab, folder)) };
}

function readIds(folder: string, file: string): Vocabulary {
  return checkFields(idsSchema, readOptionalJson(folder, file), join(folder, file));
}

/** A token's id is the number of its line. Some tokens are odd spaces, so nothing but the line's end is taken off. */
function readWords(path: string): Vocabulary {
  const lines = readModelText(path, 'a vocabulary').replace(/\n+$/, '').split('\n');
  return Object.fromEntries(lines.map((token, id) => [token, id]));
}

function wordPiece(vocab: Vocabulary, config: Json, folder: string): Json {
  for (const [name, usual] of Object.entries(SLOW_SETTINGS)) {
    if (String(config[name] ?? usual ?? '') === String(usual ?? '')) continue;
    const cause = `${join(folder, 'tokenizer_config.json')} sets ${name}, which only Python's slow tokenizer follows`;
    throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. Save a tokenizer.json beside it, or remove the setting.`);
  }
  return {
    normalizer: { type: 'BertNormalizer', clean_text: true, handle_chinese_chars: true, lowercase: true },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    model: { type: 'WordPiece', vocab, unk_token: config.unk_token, continuing_subword_prefix: '##' },
    decoder: { type: 'WordPiece', prefix: '##', cleanup: true },
  };
}

function bytePairs(vocab: Vocabulary, folder: string): Json {
  const lines = readModelText(join(folder, 'merges.txt'), 'a list of merges').split('\n');
  return {
    pre_tokenizer: { type: 'ByteLevel', add_prefix_space: false },
    model: { type: 'BPE', vocab, merges: lines.filter((line) => line && !line.startsWith('#version')) },
    decoder: { type: 'ByteLevel' },
  };
}
