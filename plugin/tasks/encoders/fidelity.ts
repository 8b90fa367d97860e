import { compareOutputs, type FidelityReport, type OutputFidelity } from '../../fidelity/measure.js';
import type { HostTensor } from '../../host.js';
import { reportHead } from '../fidelity.js';
import type { OpenedModel } from '../open.js';
import { taskOf } from '../task-names.js';
import { answererFor, sentenceEmbedding } from './answers.js';
import { encryptedEncodings, type OpenEncoder, plainEncodings } from './encodings.js';
import { type EncoderModel, prepareText, warnOfCuts } from './model.js';

/** Compares what `embed` or `classify` would decrypt for the start of a text. */
export async function measureEncoderFidelity(
  opened: OpenedModel,
  sample: string,
  maxTokens: number,
  openEncoder: OpenEncoder,
): Promise<FidelityReport> {
  const embeds = taskOf(opened.folder.config) === 'feature-extraction';
  const { model, pooling } = answererFor(opened, embeds ? 'embed' : 'classify');
  const max_length = Math.min(maxTokens, model.limit, model.context);
  const text = prepareText(model, { text: embeds ? model.sentence.prepare(sample) : sample }, { max_length });
  warnOfCuts([text], opened.options.onProgress);
  const plain = plainEncodings(model, 'fidelity');
  const encrypted = await encryptedEncodings(model, openEncoder);
  const [actual] = await encrypted.encode([text], pooling).finally(encrypted.close);
  const [expected] = await plain.encode([text], pooling).finally(plain.close);
  return {
    ...reportHead(opened, encrypted.encryption),
    tokens: text.ids.length,
    output: compareEncodings(model, actual, expected),
  };
}

/** Of one text: its logits, or its embedding as `embed` gives it. */
export function compareEncodings(model: EncoderModel, actual: Float32Array, expected: Float32Array): OutputFidelity {
  const { host, labels, sentence } = model;
  const embeds = labels.length === 0;
  const width = embeds ? sentence.width : labels.length;
  const tensorOf = (values: Float32Array): HostTensor => {
    const shown = embeds ? sentenceEmbedding(model, values) : values;
    return new host.Tensor('float32', shown, [shown.length / width, width]);
  };
  return compareOutputs(embeds ? 'the embedding' : 'logits', tensorOf(actual), tensorOf(expected));
}
