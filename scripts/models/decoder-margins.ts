// Shows how much of each calibrated margin is used by text unlike the calibration's:
//   tsx scripts/models/decoder-margins.ts MODEL [MOST_TOKENS]
// 0 is the edge of what calibration saw, and the alarm rings a little beyond 1.
import { SAME_LAYER_MARGIN } from '../../models/blocks/norms.js';
import { embedInPieces, FloatStage } from '../../models/compile/float-pass.js';
import type { StageRanges } from '../../models/files/ranges.js';
import { sumKey } from '../../models/compile/row-scaling.js';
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

/** The sums of a layer's later norms that take an earlier one's factor. */
const sameLayerSums = ({ choices }: StageRanges): string[] =>
  Object.keys(choices)
    .filter((norm, i) => i > 0 && choices[norm] === 'reused')
    .map(sumKey);

/** The value that an activation takes is the last one recorded before its result. */
const activationInputs = (all: string[]): string[] => all.filter((_, i) => all[i + 1]?.endsWith('.activation#apply'));

function usedByScores(seen: Interval[], calibrated: Interval[], part: 'scores' | 'peaks'): number {
  const { tops, width, peak } = scoreRange(calibrated);
  const at = (head: number): number => 2 * head + (part === 'peaks' ? 1 : 0);
  return Math.max(
    ...tops.map((top, h) => used(seen[at(h)], calibrated[at(h)], [top - (part === 'peaks' ? peak : width), top])),
  );
}

const KINDS: Record<
  string,
  { keys: (all: string[], calibrated: StageRanges) => string[]; used(seen: Interval[], calibrated: Interval[]): number }
> = {
  norms: {
    keys: (all, table) => all.filter((key) => key.endsWith('#sum') && !sameLayerSums(table).includes(key)),
    used: usedByRatio(),
  },
  'same-layer norms': {
    keys: (_, table) => sameLayerSums(table),
    used: usedByRatio(SAME_LAYER_MARGIN),
  },
  'rough norms': {
    keys: (all) => all.filter((key) => key.endsWith('#rough squares')),
    used: usedByRatio(ROUGH_MARGIN),
  },
  activations: {
    keys: activationInputs,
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
async function observe(sequences: number[][]): Promise<[seen: Ranges, calibrated: StageRanges][]> {
  let states = sequences.map((ids) => embedInPieces(config, embedding, ids));
  const all: [Ranges, StageRanges][] = [];
  for (const [stage, first] of ranges.first.entries()) {
    const calibrated = [first, ranges.later[stage]];
    const observed = calibrated.map(({ choices }) => ({ ranges: {}, choices }));
    states = await new FloatStage(config, stage, weights).observe(states, observed);
    observed.forEach((seen, i) => all.push([seen.ranges, calibrated[i]]));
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
        kind.keys(Object.keys(table), calibrated).map((key) => kind.used(table[key], calibrated.ranges[key])),
      ),
    ),
  );
  rows.push([name, ...worst.map((share) => (share === -Infinity ? '' : share.toFixed(2)))]);
}
console.log(formatTable(rows));
