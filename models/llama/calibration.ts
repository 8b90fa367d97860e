// Finds the range of every value in a model, by running public text through it.
import { setImmediate as breathe } from 'node:timers/promises';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import type { FloatTensor } from '../../tensor/floats.js';
import { rangesSchema, record, type Ranges } from '../../tensor/ranges.js';
import type { LlamaConfig } from './config.js';
import { headWeights, layerWeights } from './constants.js';
import { embedInPieces, floatHead, floatLayer } from './float-pass.js';
import type { Cache } from './model.js';
import { evenedBy, shareResidualRanges, type Evened } from './norms.js';
import { EMBEDDING, type Weights } from './weights.js';

/**
 * For each layer and then the head. Position 0 has ranges of its own: in many models a few of its channels are a hundred
 * times as large as any later value.
 */
export const llamaRangesSchema = z.object({ first: z.array(rangesSchema), later: z.array(rangesSchema) });
export type LlamaRanges = z.infer<typeof llamaRangesSchema>;

/** The ranges of the keys and values that a layer keeps. */
export const CACHE_KEYS: Cache<string> = { keys: 'cache 1', values: 'cache 2' };

export async function calibrateLlama(
  config: LlamaConfig,
  weights: Weights,
  sequences: readonly (readonly number[])[],
  { onProgress, signal }: Listeners = {},
): Promise<LlamaRanges> {
  if (!sequences.some(({ length }) => length > 2)) {
    throw new CiphermaxError('BAD_ARGUMENT', 'Calibration needs a text of at least three tokens. Give a longer one.');
  }
  const { width, layers } = config;
  const table = weights.read(EMBEDDING);
  const row = (token: number): Float32Array => table.subarray(token * width, (token + 1) * width);
  let states = sequences.filter(({ length }) => length > 0).map((tokens) => embedInPieces(width, row, tokens));
  const ranges: LlamaRanges = { first: [], later: [] };
  const source = { digest: '', config, weights };
  let reported = 0;

  /** `evened` is for position 0 and for the later ones. */
  async function pass(stage: number, evened: readonly Evened[]): Promise<FloatTensor[][]> {
    const tables: Ranges[] = [(ranges.first[stage] = {}), (ranges.later[stage] = {})];
    const [ofLayer, ofHead] = [layerWeights(source, stage), headWeights(source)];
    const outputs = states.map((pieces) => [...pieces]);
    for (const [index, pieces] of outputs.entries()) {
      let cache: Cache<FloatTensor> | undefined;
      for (const [i, x] of pieces.entries()) {
        await breathe();
        signal?.throwIfAborted();
        const part = Math.min(i, 1);
        if (stage === layers) floatHead(config, ofHead, x, tables[part], evened[part]);
        else ({ x: pieces[i], ...cache } = floatLayer(config, ofLayer, x, cache, tables[part], evened[part]));
      }
      reported = Math.max(reported, (stage + (index + 1) / outputs.length) / (layers + 1));
      onProgress?.({ status: 'calibrating', fraction: reported });
    }
    return outputs;
  }

  // Which norms even out their rows follows from the ranges. Each stage tries the choice of the one before.
  let evened: Evened[] = [[], []];
  for (let stage = 0; stage <= layers; stage++) {
    const outputs = await pass(stage, evened);
    const found = [ranges.first, ranges.later].map((tables) => evenedBy(config, tables[stage]));
    if (found.some((norms, part) => norms.some((is, i) => is !== (evened[part][i] ?? false)))) await pass(stage, found);
    [states, evened] = [outputs, found];
    for (const key of stage < layers ? Object.values(CACHE_KEYS) : []) {
      record(ranges.later[stage], key, ranges.first[stage][key]);
      ranges.first[stage][key] = ranges.later[stage][key];
    }
  }
  for (const stages of [ranges.first, ranges.later]) shareResidualRanges(config, stages);
  return ranges;
}
