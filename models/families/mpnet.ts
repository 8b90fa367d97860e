// MPNet (Song et al., 2020): RoBERTa without token types, and with T5's bias of the scores by two tokens' distance.
import type { Blocks, States } from '../blocks/blocks.js';
import type { ConfigFile } from '../blocks/config-file.js';
import type { EncoderDimensions } from '../blocks/encoder.js';
import { bert, BIASED, CENTERED, configureBert, embeddingsOf, type Encoders, feedForward } from './bert.js';
import { headsOf, startingAfter } from './roberta.js';

/** Python's transformers takes these two whatever the config says. */
const BUCKETS = 32;
const PAD_TOKEN = 1;

/** Half of the buckets are for keys after the query. Distances below 8 have one each, and then each doubling has two. */
function bucketOf(ahead: number): number {
  const distance = Math.abs(ahead);
  const bucket = distance < 8 ? distance : 8 + Math.floor(2 * Math.log2(distance / 8));
  return Math.min(bucket, BUCKETS / 2 - 1) + (ahead > 0 ? BUCKETS / 2 : 0);
}

const POSITIONS = { table: 'mpnet.encoder.relative_attention_bias.weight', rows: BUCKETS, rowOf: bucketOf };

function layer(b: Blocks, x: States, c: EncoderDimensions): States {
  const project = (name: string): States => b.linear(x, `attention.attn.${name}`, [c.heads, c.headDim], BIASED);
  const attended = b.selfAttention(project('q'), project('k'), project('v'), 'attention', POSITIONS);
  const branch = b.linear(attended, 'attention.attn.o', [c.width], CENTERED);
  return feedForward(b, b.addAndNorm(x, branch, 'attention.LayerNorm', c.epsilon), c);
}

function configure(file: ConfigFile): EncoderDimensions {
  file.allowOnly({ relative_attention_num_buckets: [BUCKETS] });
  const config = configureBert(file, { vocab_size: 30527 });
  return startingAfter(file, PAD_TOKEN, { ...config, types: 0, relativePositions: true });
}

export const mpnet: Encoders = {
  ...bert,
  base: 'mpnet',
  layerList: 'mpnet.encoder.layer',
  configure,
  embed: embeddingsOf('mpnet'),
  layer,
  heads: headsOf('MPNet'),
};
