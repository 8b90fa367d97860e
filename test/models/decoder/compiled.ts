import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as transformers from '@huggingface/transformers';
import { calibrateModel } from '../../../models/compile/calibration.js';
import { writeHalves } from '../../../models/files/folders-write.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { tokensOf } from './calibrated.js';
import { type RandomModel, temporaryFolder, writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

/** The token of "z". Its embedding is huge, calibration never sees it, and its logit is always 0. */
const WILD = 29;

const edit: RandomModel['edit'] = (tensors) => {
  for (const [name, factor] of [['model.embed_tokens.weight', 100] as const, ['lm_head.weight', 0] as const]) {
    const { shape, values } = tensors.get(name)!;
    for (let i = 0; i < shape[1]; i++) values[WILD * shape[1] + i] *= factor;
  }
};

/** Both halves of a random model. A head of its own keeps it from repeating one token, which would hide a lost one. */
export async function compileRandomModel(seed: number, layers = 1) {
  const source = writeRandomModel({ seed, edit, config: { num_hidden_layers: layers, tie_word_embeddings: false } });
  const checkpoint = openCheckpoint(source);
  const sequences = Array.from({ length: 30 }, (_, i) => [
    1,
    ...tokensOf(checkpoint.config, 15, i).filter((token) => token !== WILD),
  ]);
  const ranges = await calibrateModel(checkpoint.config, checkpoint.weights, sequences);
  const out = temporaryFolder();
  const digest = await writeHalves(out, { checkpoint, ranges, context: 16 });
  const [reference, tokenizer] = [openReference(source), await transformers.AutoTokenizer.from_pretrained(source)];

  /** The reference's greedy continuation, up to the end token. No error of 0.02 in a logit can change it. */
  function continued(prompt: string, count: number) {
    const tokens = tokenizer.encode(prompt);
    for (let added = 0; added < count && tokens.at(-1) !== 2; added++) {
      const logits = [...reference.logits(tokens)];
      const [best, second] = logits.toSorted((a, b) => b - a);
      if (best - second < 0.04)
        throw new Error(`Noise could pick another token after "${prompt}". Test another prompt.`);
      tokens.push(logits.indexOf(best));
    }
    return tokenizer.decode(tokens, { skip_special_tokens: true });
  }
  return {
    source,
    client: join(out, 'client'),
    server: join(out, 'server'),
    digest,
    checkpoint,
    reference,
    tokenizer,
    continued,
  };
}

/** A batch's lines, in the order of their ids. */
export const linesOf = (file: string) =>
  readFileSync(file, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .sort((a, b) => a.id - b.id);
