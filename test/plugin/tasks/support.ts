import * as huggingface from '@huggingface/transformers';
import * as xenova from '@xenova/transformers';

export * from './engine.js';

export const HOSTS = [
  { name: '@huggingface/transformers', stock: huggingface as any, fp32: { dtype: 'fp32' }, old: false },
  { name: '@xenova/transformers', stock: xenova as any, fp32: { quantized: false }, old: true },
];
for (const { stock } of HOSTS) stock.env.allowRemoteModels = false;
xenova.env.localModelPath = '/';
