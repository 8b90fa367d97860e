import { measureAccuracy, plainSoftmax } from '../../attention/softmax/reference.js';
import { readFloats } from '../../models/onnx/rows.js';
import { compareLanguage, compareOutputs } from '../fidelity/measure.js';
import type { FidelityReport, LanguageFidelity, LayerFidelity } from '../fidelity/measure.js';
import { forwardIds, type HostModel, type HostTensor, type HostOutputs } from '../host.js';
import type { Site } from './gate.js';
import type { EncryptedModel, SplitModel } from './load.js';
import { ScoreSurvey } from './ranges.js';
import { TokenSoftmax } from './tokens.js';

/** An error of zero has infinitely many bits, which JSON cannot say. */
const EXACT_BITS = 53;

/** Runs `ids` through both models. The vocabulary softmax is measured at the last position. */
export async function measureFidelity(
  subject: Pick<FidelityReport, 'model' | 'params'>,
  plain: HostModel,
  { host, model }: SplitModel,
  { gate, vocabulary }: EncryptedModel,
  ids: readonly number[],
): Promise<FidelityReport> {
  const layers: LayerFidelity[] = [];
  gate.observer = (site: Site, rows, probabilities) => {
    const { scores, dim } = rows;
    const survey = new ScoreSurvey();
    survey.add(rows);
    const { worstBits, meanBits } = measureAccuracy(probabilities, plainSoftmax(scores, dim), dim);
    const bits = { worstBits: Math.min(worstBits, EXACT_BITS), meanBits: Math.min(meanBits, EXACT_BITS) };
    const range = { low: survey.low, high: survey.high, width: site.range.width };
    layers.push({ label: site.label, rows: scores.length / dim, dim, ...range, ...bits });
  };
  try {
    const [outputName, expected] = mainOutput(await forwardIds(host, plain, ids));
    const actual = (await forwardIds(host, model, ids))[outputName]!;
    let language: LanguageFidelity | undefined;
    if (vocabulary) {
      const size = actual.dims.at(-1)!;
      const logits = new Float32Array(readFloats(actual).slice(-size));
      await new TokenSoftmax(gate, vocabulary).logProbabilities({
        logits,
        vocabulary: size,
        temperature: 1,
        config: {},
      });
      // A decoder predicts the next token; an encoder-decoder was given the text shifted by one already.
      language = compareLanguage(actual, expected, model.config.is_encoder_decoder ? ids : ids.slice(1));
    }
    const { simulated } = gate.encryption;
    const output = compareOutputs(outputName, actual, expected);
    return {
      format: 'ciphermax-fidelity',
      version: 1,
      ...subject,
      simulated,
      tokens: ids.length,
      layers,
      output,
      language,
    };
  } finally {
    gate.observer = undefined;
  }
}

function mainOutput(outputs: HostOutputs): [string, HostTensor] {
  const name = ['logits', 'last_hidden_state'].find((known) => outputs[known]) ?? Object.keys(outputs)[0];
  return [name, outputs[name]!];
}
