// Finds the range of every value in a model, by running public text through it.
import { setImmediate as breathe } from 'node:timers/promises';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { rangesSchema, record } from '../../tensor/ranges.js';
import type { ModelConfig } from '../files/config.js';
import { embedInPieces, observeStage } from './float-pass.js';
import type { Cache } from '../families/llama.js';
import { firstEvening, nextEvening, shareResidualRanges, type Evening } from '../blocks/norms.js';
import { EMBEDDING, type Weights } from '../files/weights.js';

/**
 * For each layer and then the head. Position 0 has ranges of its own: in many models a few of its channels are a hundred
 * times as large as any later value.
 */
export const modelRangesSchema = z.object({ first: z.array(rangesSchema), later: z.array(rangesSchema) });
export type ModelRanges = z.infer<typeof modelRangesSchema>;

/** The ranges of the keys and values that a layer keeps. */
export const CACHE_KEYS: Cache<string> = { keys: 'cache 1', values: 'cache 2' };

export async function calibrateModel(
  config: ModelConfig,
  weights: Weights,
  sequences: readonly (readonly number[])[],
  { onProgress, signal }: Listeners = {},
): Promise<ModelRanges> {
  if (!sequences.some(({ length }) => length > 2)) {
    throw new CiphermaxError('BAD_ARGUMENT', 'Calibration needs a text of at least three tokens. Give a longer one.');
  }
  const { width, layers } = config;
  const table = weights.read(EMBEDDING);
  const row = (token: number): Float32Array => table.subarray(token * width, (token + 1) * width);
  let states = sequences.filter(({ length }) => length > 0).map((tokens) => embedInPieces(width, row, tokens));
  const ranges: ModelRanges = { first: [], later: [] };
  const source = { digest: '', config, weights };
  let reported = 0;
  const report = (fraction: number): void => {
    if (fraction > reported) onProgress?.({ status: 'calibrating', fraction: (reported = fraction) });
  };

  // What each norm does follows from the ranges, which depend on it in turn. So a stage runs until the two agree.
  const parts = [ranges.first, ranges.later];
  let evenings: Evening[][] = [[], []];
  for (let stage = 0; stage <= layers; stage++) {
    const inputs = states;
    const before = async (done: number): Promise<void> => {
      await breathe();
      signal?.throwIfAborted();
      report((stage + done) / (layers + 1));
    };
    // The head takes one token of a step, and picking its factor would cost a level.
    const handed = evenings.map((last) => stage > 0 && stage < layers && last[1] !== 'none');
    evenings = evenings.map((last, part) => firstEvening(last, handed[part]));
    for (let settled = false; !settled;) {
      const tried = evenings;
      const observations = parts.map((tables, part) => ({ ranges: (tables[stage] = {}), evening: tried[part] }));
      states = await observeStage(source, stage, inputs, observations, before);
      evenings = parts.map((tables, part) => nextEvening(config, tables[stage], tried[part], handed[part]));
      settled = evenings.every((norms, part) => norms.every((way, i) => way === (tried[part][i] ?? 'none')));
    }
    report((stage + 1) / (layers + 1));
    for (const key of stage < layers ? Object.values(CACHE_KEYS) : []) {
      record(ranges.later[stage], key, ranges.first[stage][key]);
      ranges.first[stage][key] = ranges.later[stage][key];
    }
  }
  for (const stages of parts) shareResidualRanges(config, stages);
  return ranges;
}
