// Shows how much of each calibrated margin is used by text unlike the calibration's:
//   tsx scripts/models/llama-margins.ts MODEL [MOST_TOKENS]
// 0 is the edge of what calibration saw, and the alarm rings a little beyond 1.
import { headWeights, layerWeights } from '../../models/llama/constants.js';
import { embedInPieces, floatHead, floatLayer } from '../../models/llama/float-pass.js';
import type { Cache } from '../../models/llama/model.js';
import { evenedBy } from '../../models/llama/norms.js';
import { openChosenModel, requireWeights, withRanges } from '../../plugin/model/open.js';
import { formatTable } from '../../support/table-text.js';
import type { FloatTensor } from '../../tensor/floats.js';
import {
  boundOf,
  ROUGH_MARGIN,
  scoreRange,
  widened,
  widenedByRatio,
  type Interval,
  type Ranges,
} from '../../tensor/ranges.js';
import { UNLIKE_PROMPTS } from './unlike-prompts.js';

const [model, mostTokens = '512'] = process.argv.slice(2);
const opened = await openChosenModel({ model }, {});
const { config, weights, embedding } = requireWeights(opened, 'this script');
const { ranges } = (await withRanges(opened)).client;

function used(seen: Interval, calibrated: Interval, allowed: Interval): number {
  return Math.max(...[0, 1].map((end) => (seen[end] - calibrated[end]) / (allowed[end] - calibrated[end])));
}

const logs = ([low, high]: Interval): Interval => [Math.log(low), Math.log(high)];

function usedByScores(seen: Interval[], calibrated: Interval[], part: 'scores' | 'peaks'): number {
  const { tops, width, peak } = scoreRange(calibrated);
  const at = (head: number): number => 2 * head + (part === 'peaks' ? 1 : 0);
  return Math.max(
    ...tops.map((top, h) => used(seen[at(h)], calibrated[at(h)], [top - (part === 'peaks' ? peak : width), top])),
  );
}

/** By the keys of models/llama/model.ts. The gate is the second last of a layer's values that a norm multiplies. */
const KINDS: Record<
  string,
  { keys: (all: string[]) => string[]; used(seen: Interval[], calibrated: Interval[]): number }
> = {
  norms: {
    keys: (all) => all.filter((key) => /^squares [24]$/.test(key)),
    used: ([seen], [calibrated]) => used(logs(seen), logs(calibrated), logs(widenedByRatio(calibrated))),
  },
  'rough norms': {
    keys: (all) => all.filter((key) => key.startsWith('rough squares')),
    used: ([seen], [calibrated]) => used(logs(seen), logs(calibrated), logs(widenedByRatio(calibrated, ROUGH_MARGIN))),
  },
  gates: {
    keys: (all) => all.filter((key) => key.startsWith('norm')).slice(-2, -1),
    used: ([seen], [calibrated]) => used(seen, calibrated, widened(calibrated)),
  },
  scores: {
    keys: (all) => all.filter((key) => key.endsWith('scores')),
    used: (...both) => usedByScores(...both, 'scores'),
  },
  peaks: {
    keys: (all) => all.filter((key) => key.endsWith('scores')),
    used: (...both) => usedByScores(...both, 'peaks'),
  },
  // A bootstrap's check rings at about three times the bound.
  sizes: {
    keys: (all) => all.filter((key) => !key.endsWith('scores')),
    used: ([seen], [calibrated]) => used(seen, calibrated, [-3 * boundOf(calibrated), 3 * boundOf(calibrated)]),
  },
};

/** What the sequences give, beside what calibration gave, for each stage at position 0 and at the later ones. */
function observe(sequences: number[][]): [seen: Ranges, calibrated: Ranges][] {
  const source = { digest: '', config, weights };
  const states = sequences.map((ids) => embedInPieces(config.width, embedding, ids));
  return ranges.first.flatMap((first, stage) => {
    const tables = [first, ranges.later[stage]].map((calibrated): [Ranges, Ranges] => [{}, calibrated]);
    const [ofLayer, ofHead] = [layerWeights(source, stage), headWeights(source)];
    for (const pieces of states) {
      let cache: Cache<FloatTensor> | undefined;
      for (const [i, x] of pieces.entries()) {
        const [seen, evened] = [tables[Math.min(i, 1)][0], evenedBy(config, tables[Math.min(i, 1)][1])];
        if (stage === config.layers) floatHead(config, ofHead, x, seen, evened);
        else ({ x: pieces[i], ...cache } = floatLayer(config, ofLayer, x, cache, seen, evened));
      }
    }
    return tables;
  });
}

const rows = [['text', ...Object.keys(KINDS)]];
const { codec } = opened;
for (const [name, text] of Object.entries(UNLIKE_PROMPTS)) {
  const ids = codec.encode(text).slice(0, Math.min(opened.context, Number(mostTokens)) - 1);
  const tables = observe([ids, [codec.startToken ?? ids[0], ...ids]]);
  const worst = Object.values(KINDS).map((kind) =>
    Math.max(
      ...tables.flatMap(([table, calibrated]) =>
        kind.keys(Object.keys(table)).map((key) => kind.used(table[key], calibrated[key])),
      ),
    ),
  );
  rows.push([name, ...worst.map((share) => (share === -Infinity ? '' : share.toFixed(2)))]);
}
console.log(formatTable(rows));
