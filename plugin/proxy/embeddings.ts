// /v1/embeddings, with the pooling and the normalizing that the model's own files ask for.
import { answererFor, type Answerer } from '../tasks/encoders/answers.js';
import { type Encodings, encryptedEncodings, type OpenEncoder } from '../tasks/encoders/encodings.js';
import type { OpenedModel } from '../tasks/open.js';
import { badValue, type EmbeddingRequest, unsupportedParameter } from './requests.js';

export type Embedder = Answerer & Encodings;

export async function openEmbedder(opened: OpenedModel, open: OpenEncoder): Promise<Embedder> {
  const answerer = answererFor(opened, 'embed');
  return { ...answerer, ...(await encryptedEncodings(answerer.model, open)) };
}

export async function answerEmbeddings(
  embedder: Embedder,
  request: EmbeddingRequest,
  signal: AbortSignal,
): Promise<object> {
  const { width } = embedder.model.sentence;
  if ((request.dimensions ?? width) !== width) throw unsupportedParameter('dimensions', `This model gives ${width}`);
  const texts = [request.input].flat().map((text) => embedder.prepare({ text }));
  const cut = texts.findIndex(({ wasCut }) => wasCut);
  if (cut >= 0) throw badValue('input', `text ${cut + 1} is longer than this model takes`, 'context_length_exceeded');

  const outputs = await embedder.encode(texts, embedder.pooling, signal);
  const data = texts.map((text, index) => {
    const { embedding } = embedder.answer(text, outputs[index]) as { embedding: number[] };
    const base64 =
      request.encoding_format === 'base64' && Buffer.from(Float32Array.from(embedding).buffer).toString('base64');
    return { object: 'embedding', index, embedding: base64 || embedding };
  });
  const tokens = texts.reduce((total, { ids }) => total + ids.length, 0);
  return { object: 'list', model: request.model, data, usage: { prompt_tokens: tokens, total_tokens: tokens } };
}
