// Finds the range of every value in a model, by running public text through it.
import { setImmediate as breathe } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { record, roundRanges } from '../../tensor/ranges.js';
import { checkIsDecoder } from '../blocks/encoder.js';
import type { ModelConfig } from '../files/config.js';
import { CACHE_KEYS, outlineOf, tensorShapes } from '../files/outline.js';
import type { Embedding, Weights } from '../files/weights.js';
import { embeddingInMemory, embedInPieces, FloatStage } from './float-pass.js';
import type { ModelRanges, StageRanges } from '../files/ranges.js';
import { firstChoices, nextChoices, scalesAtEnd, shareResidualRanges } from './row-scaling.js';

export interface CalibrationOptions extends Listeners {
  /** The most tokens that a sequence will have; by default all that the model takes. */
  readonly context?: number;
}

/** Tokens at neighbouring positions. The first run is half as long, so that even a short sequence has a second. */
const RUN = 16;
/** A sequence of this many tokens reaches the end of the context. Shorter ones end at places spread over it. */
const LONG = 128;
const GOLDEN_RATIO = 0.6180339887;

/**
 * Learned positions drive values of their own: GPT-2's scores grow fourfold along its context. Text of that length would
 * take too long, so a sequence's runs of tokens are embedded apart from each other.
 */
export function spreadOver(context: number, embedding: Embedding, length: number, sequence: number): Embedding {
  const runOf = (position: number): number => Math.floor(position / RUN + 0.5);
  const reach = Math.min(1, Math.max((sequence * GOLDEN_RATIO) % 1, length / LONG));
  const gap = Math.floor((reach * Math.max(0, context - length)) / Math.max(1, runOf(length - 1)));
  return (token, position, type) => embedding(token, Math.min(position + gap * runOf(position), context - 1), type);
}

/** Checks the weights. `pause` lets the event loop run, and throws if the caller has aborted. */
export async function startCalibration(
  config: ModelConfig,
  weights: Weights,
  { onProgress, signal }: Listeners,
): Promise<{ pause: () => Promise<void>; report: (stagesDone: number) => void }> {
  const pause = async (): Promise<void> => {
    await breathe();
    signal?.throwIfAborted();
  };
  // Reading refuses a damaged weight. That takes a moment now, and minutes if the last layer had to find it.
  for (const name of tensorShapes(config).keys()) {
    await pause();
    weights.read(name);
  }
  let reported = 0;
  const report = (stagesDone: number): void => {
    const fraction = stagesDone / (config.layers + 1);
    if (fraction <= reported) return;
    reported = fraction;
    onProgress?.({ status: 'calibrating', fraction });
  };
  return { pause, report };
}

export async function calibrateModel(
  config: ModelConfig,
  weights: Weights,
  sequences: readonly (readonly number[])[],
  { context = config.context, ...listeners }: CalibrationOptions = {},
): Promise<ModelRanges> {
  checkIsDecoder(config);
  if (!sequences.some(({ length }) => length > 2)) {
    throw new CiphermaxError('BAD_ARGUMENT', 'Calibration needs a text of at least three tokens. Give a longer one.');
  }
  const { pause, report } = await startCalibration(config, weights, listeners);

  const { stages: outlines } = outlineOf(config);
  const embedding = embeddingInMemory(config, weights);
  let states = sequences
    .filter(({ length }) => length > 0)
    .map((tokens, i) => embedInPieces(config, spreadOver(context, embedding, tokens.length, i), tokens));

  /** For position 0, and for the later ones. */
  const parts: StageRanges[][] = [[], []];
  for (const [index, outline] of outlines.entries()) {
    const stage = new FloatStage(config, index, weights);
    const inputs = states;
    const scaledBefore = parts.map((part) => index > 0 && scalesAtEnd(outlines[index - 1], part[index - 1].choices));
    // The head takes one token of a step, and picking its factor would cost a level.
    const handed = scaledBefore.map((scaled) => scaled && index < config.layers);
    let choices = parts.map((_, i) => firstChoices(outline, scaledBefore[i], handed[i]));
    let tried: StageRanges[];
    // What each norm does follows from the ranges, which depend on it in turn. So a stage runs until the two agree.
    do {
      tried = choices.map((chosen) => ({ ranges: {}, choices: chosen }));
      states = await stage.observe(inputs, tried, (done) => pause().then(() => report(index + done)));
      choices = tried.map((seen, i) => nextChoices(outline, seen, handed[i]));
    } while (tried.some((seen, i) => !isDeepStrictEqual(seen.choices, choices[i])));
    shareCacheRanges(tried);
    parts.forEach((part, i) => part.push(tried[i]));
    report(index + 1);
  }
  for (const part of parts) shareResidualRanges(outlines, part);
  const [first, later] = parts.map((part) => part.map((stage) => ({ ...stage, ranges: roundRanges(stage.ranges) })));
  return { first, later };
}

/** One cache holds the rows of all positions. */
function shareCacheRanges([first, later]: readonly StageRanges[]): void {
  for (const key of Object.values(CACHE_KEYS).filter((key) => key in first.ranges)) {
    record(later.ranges, key, first.ranges[key]);
    first.ranges[key] = later.ranges[key];
  }
}
