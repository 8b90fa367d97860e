import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { storeFile } from '../../support/output-file.js';
import type { Checkpoint } from './checkpoint.js';
import { toOnnx } from './graph.js';
import { toSafetensors } from './safetensors.js';
import { NORM_EPSILON } from './tape.js';
import { END_TOKEN, SPECIAL_TOKENS, START_TOKEN, type Vocabulary, WORD_MARK } from './vocabulary.js';

const [UNKNOWN, START, END] = SPECIAL_TOKENS;

/** Lays the model out for transformers.js, and as safetensors for running it wholly encrypted. */
export function writeModelFolder(checkpoint: Checkpoint, folder: string): void {
  const { shape, vocabulary } = checkpoint;
  const writeJson = (name: string, value: object, indent = 2): void =>
    storeFile(join(folder, name), `${JSON.stringify(value, null, indent)}\n`);
  mkdirSync(join(folder, 'onnx'), { recursive: true });

  // Each host looks for its own file name, and npm packs no links.
  const onnx = Buffer.from(toOnnx(checkpoint));
  for (const name of ['model.onnx', 'decoder_model_merged.onnx']) storeFile(join(folder, 'onnx', name), onnx);
  storeFile(join(folder, 'model.safetensors'), toSafetensors(checkpoint));

  const specialIds = { bos_token_id: START_TOKEN, eos_token_id: END_TOKEN };
  writeJson('generation_config.json', specialIds);
  writeJson('config.json', {
    model_type: 'llama',
    vocab_size: shape.vocabulary,
    hidden_size: shape.heads * shape.headSize,
    intermediate_size: shape.feedForward,
    num_hidden_layers: shape.layers,
    num_attention_heads: shape.heads,
    num_key_value_heads: shape.keyValueHeads,
    max_position_embeddings: shape.context,
    rms_norm_eps: NORM_EPSILON,
    tie_word_embeddings: true,
    ...specialIds,
  });
  writeJson('tokenizer_config.json', {
    tokenizer_class: 'LlamaTokenizer',
    model_max_length: shape.context,
    unk_token: UNKNOWN,
    bos_token: START,
    eos_token: END,
    pad_token: END,
  });
  writeJson('tokenizer.json', describeTokenizer(vocabulary), 0);
}

function describeTokenizer({ tokens, merges }: Vocabulary): object {
  const replace = (from: string, content: string): object => ({ type: 'Replace', pattern: { String: from }, content });
  const text = (id: string): object[] => [
    { SpecialToken: { id: START, type_id: 0 } },
    { Sequence: { id, type_id: 0 } },
  ];
  return {
    added_tokens: SPECIAL_TOKENS.map((content, id) => ({ id, content, special: true, normalized: false })),
    normalizer: { type: 'Sequence', normalizers: [{ type: 'Prepend', prepend: WORD_MARK }, replace(' ', WORD_MARK)] },
    pre_tokenizer: null,
    model: {
      type: 'BPE',
      unk_token: UNKNOWN,
      byte_fallback: true,
      vocab: Object.fromEntries(tokens.map((token, id) => [token, id])),
      merges: merges.map((pair) => pair.join(' ')),
    },
    post_processor: {
      type: 'TemplateProcessing',
      single: text('A'),
      pair: [...text('A'), ...text('B')],
      special_tokens: { [START]: { id: START, ids: [START_TOKEN], tokens: [START] } },
    },
    decoder: {
      type: 'Sequence',
      decoders: [
        replace(WORD_MARK, ' '),
        { type: 'ByteFallback' },
        { type: 'Fuse' },
        { type: 'Strip', content: ' ', start: 1, stop: 0 },
      ],
    },
  };
}
