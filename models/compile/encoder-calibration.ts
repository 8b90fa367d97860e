// Finds the range of every value in an encoder, by running public text through it.
import { CiphermaxError } from '../../support/errors.js';
import type { FloatTensor } from '../../tensor/floats.js';
import { roundRanges } from '../../tensor/ranges.js';
import type { EncoderConfig } from '../blocks/encoder.js';
import { outlineOf } from '../files/outline.js';
import type { ModelRanges, StageRanges } from '../files/ranges.js';
import type { Weights } from '../files/weights.js';
import { outputsOf, type EncoderText } from '../run/encoder/encoder.js';
import { paddedLength } from '../run/encoder/runs.js';
import { type CalibrationOptions, spreadOver, startCalibration } from './calibration.js';
import { embedText, FloatEncoderStage } from './encoder-pass.js';
import { embeddingInMemory } from './float-pass.js';
import { postNormChoices } from './row-scaling.js';

/** So many texts in turn have their true positions, and then one is spread over the context. */
const SPREAD_EVERY = 3;

export async function calibrateEncoder(
  config: EncoderConfig,
  weights: Weights,
  texts: readonly EncoderText[],
  options: CalibrationOptions = {},
): Promise<ModelRanges> {
  if (!texts.some(({ ids }) => ids.length > 2)) {
    throw new CiphermaxError('BAD_ARGUMENT', 'Calibration needs a text of at least three tokens. Give a longer one.');
  }
  const { context = config.context } = options;
  const { pause, report } = await startCalibration(config, weights, options);
  const embedding = embeddingInMemory(config, weights);
  let states = texts.map((text, i) => {
    const { length } = text.ids;
    const spread = i % SPREAD_EVERY === SPREAD_EVERY - 1;
    // Elsewhere padding repeats the text's own values: see encoder-pass.ts.
    const tokens = config.relativePositions ? paddedLength(length) : length;
    return embedText(config, spread ? spreadOver(context, embedding, length, i) : embedding, text, tokens);
  });

  const later: StageRanges[] = [];
  for (const [index, outline] of outlineOf(config).stages.entries()) {
    const stage = new FloatEncoderStage(config, index, weights);
    const outputs = index < config.layers ? [{ pooling: 'none' } as const] : outputsOf(config);
    const observe = async (observed: StageRanges): Promise<FloatTensor[]> => {
      const results: FloatTensor[] = [];
      for (const [i, x] of states.entries()) {
        await pause();
        report(index + i / states.length);
        for (const output of outputs) results[i] = stage.run(x, texts[i].ids.length, output, observed);
      }
      return results;
    };
    let observed: StageRanges = { ranges: {}, choices: {} };
    let results = await observe(observed);
    const choices = postNormChoices(outline, observed.ranges);
    if (Object.keys(choices).length > 0) {
      observed = { ranges: {}, choices };
      results = await observe(observed);
    }
    states = results;
    later.push({ ...observed, ranges: roundRanges(observed.ranges) });
    report(index + 1);
  }
  return { first: [], later };
}
