// Finds the range of every value in an encoder, by running public text through it.
import { CiphermaxError } from '../../support/errors.js';
import type { FloatTensor } from '../../tensor/floats.js';
import { type Interval, type Ranges, roundRanges, scoresKey } from '../../tensor/ranges.js';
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

/** One text in so many is spread over the context. The others have their true positions. */
const SPREAD_EVERY = 3;

/**
 * The usual margins are shares of a range, and too little where that is narrow: ordinary prose passed them by 3% at a
 * GELU of MiniLM and by 4% at DistilBERT's peaks, each in the last layer. So these come first, at each end.
 */
const ROOM = { activation: 4, peak: 3 };
const ACTIVATION = '.activation#apply';

const grown = ([low, high]: Interval, room: number): Interval => [low - room, high + room];

function withRoom(ranges: Ranges): Ranges {
  const roomy = { ...ranges };
  for (const [key, seen] of Object.entries(ranges)) {
    if (key.endsWith(scoresKey(''))) roomy[key] = seen.map((interval) => grown(interval, ROOM.peak));
    if (!key.endsWith(ACTIVATION)) continue;
    // Its input is a product, and then its bias.
    for (const input of ['#matmul', '#add'].map((kind) => key.replace(ACTIVATION, kind))) {
      roomy[input] = ranges[input].with(0, grown(ranges[input][0], ROOM.activation));
    }
  }
  return roomy;
}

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
    later.push({
      ...observed,
      ranges: roundRanges(index < config.layers ? withRoom(observed.ranges) : observed.ranges),
    });
    report(index + 1);
  }
  return { first: [], later };
}
