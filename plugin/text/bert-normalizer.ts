// BERT's normalizer in steps that every host runs as Python does. In their own, the older hosts leave the marks of
// Japanese and Indian scripts on, and all write a final sigma and overlook the Chinese characters past U+FFFF.
import type { Json } from '../model-json.js';

const FAR_CHINESE = '[\u{20000}-\u{2A6DF}\u{2A700}-\u{2B81F}\u{2B920}-\u{2CEAF}\u{2F800}-\u{2FA1F}]';

const replace = (Regex: string, content: string): Json => ({ type: 'Replace', pattern: { Regex }, content });

/** The settings in `config`, from tokenizer_config.json, go before those of the step. */
export function spellOutBertNormalizer(step: Json, config: Json): Json {
  const lowercase = config.do_lower_case ?? step.lowercase;
  const chinese = config.tokenize_chinese_chars ?? step.handle_chinese_chars;
  const strip_accents = config.strip_accents ?? step.strip_accents ?? lowercase;
  const normalizers = [
    ...(chinese ? [replace(FAR_CHINESE, ' $& ')] : []),
    { ...step, handle_chinese_chars: chinese, strip_accents, lowercase: false },
    ...(strip_accents ? [replace('\\p{Mn}', '')] : []),
    ...(lowercase ? [replace('Σ', 'σ'), { type: 'Lowercase' }] : []),
  ];
  return { type: 'Sequence', normalizers };
}
