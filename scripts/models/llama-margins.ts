// Shows how much of each calibrated margin is used by text unlike the calibration's:
//   tsx scripts/models/llama-margins.ts MODEL [MOST_TOKENS]
// 0 is the edge of what calibration saw, and the alarm rings a little beyond 1.
import { embedInPieces, observeStage } from '../../models/compile/float-pass.js';
import { eveningOf, SAME_LAYER_MARGIN } from '../../models/blocks/norms.js';
import { openChosenModel, requireWeights, withRanges } from '../../plugin/tasks/open.js';
import { formatTable } from '../../support/table-text.js';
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

function usedByRatio(margin?: number): (seen: Interval[], calibrated: Interval[]) => number {
  return ([seen], [calibrated]) => used(logs(seen), logs(calibrated), logs(widenedByRatio(calibrated, margin)));
}

const reuses = (calibrated: Ranges): boolean => eveningOf(config, calibrated)[1] === 'reused';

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
  { keys: (all: string[], calibrated: Ranges) => string[]; used(seen: Interval[], calibrated: Interval[]): number }
> = {
  norms: {
    keys: (all, table) => all.filter((key) => key === 'squares 2' || (key === 'squares 4' && !reuses(table))),
    used: usedByRatio(),
  },
  'same-layer norms': {
    keys: (_, table) => (reuses(table) ? ['squares 4'] : []),
    used: usedByRatio(SAME_LAYER_MARGIN),
  },
  'rough norms': {
    keys: (all) => all.filter((key) => key.startsWith('rough squares')),
    used: usedByRatio(ROUGH_MARGIN),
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
async function observe(sequences: number[][]): Promise<[seen: Ranges, calibrated: Ranges][]> {
  const source = { digest: '', config, weights };
  let states = sequences.map((ids) => embedInPieces(config.width, embedding, ids));
  const all: [Ranges, Ranges][] = [];
  for (const [stage, first] of ranges.first.entries()) {
    const tables = [first, ranges.later[stage]].map((calibrated): [Ranges, Ranges] => [{}, calibrated]);
    const observations = tables.map(([seen, calibrated]) => ({ ranges: seen, evening: eveningOf(config, calibrated) }));
    states = await observeStage(source, stage, states, observations);
    all.push(...tables);
  }
  return all;
}

const rows = [['text', ...Object.keys(KINDS)]];
const { codec } = opened;
for (const [name, text] of Object.entries(UNLIKE_PROMPTS)) {
  const ids = codec.encode(text).slice(0, Math.min(opened.context, Number(mostTokens)) - 1);
  const tables = await observe([ids, [codec.startToken ?? ids[0], ...ids]]);
  const worst = Object.values(KINDS).map((kind) =>
    Math.max(
      ...tables.flatMap(([table, calibrated]) =>
        kind.keys(Object.keys(table), calibrated).map((key) => kind.used(table[key], calibrated[key])),
      ),
    ),
  );
  rows.push([name, ...worst.map((share) => (share === -Infinity ? '' : share.toFixed(2)))]);
}
console.log(formatTable(rows));
