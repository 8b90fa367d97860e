// Shows how much of each calibrated margin is used by text unlike the calibration's:
//   tsx scripts/models/llama-margins.ts MODEL [MOST_TOKENS]
// 0 is the edge of what calibration saw, and the alarm rings a little beyond 1.
import { calibrateLlama } from '../../models/llama/calibration.js';
import { openChosenModel, requireWeights, withRanges } from '../../plugin/model/open.js';
import { formatTable } from '../../support/table-text.js';
import { boundOf, scoreRange, widened, widenedByRatio, type Interval } from '../../tensor/ranges.js';
import { UNLIKE_PROMPTS } from './unlike-prompts.js';

const [model, mostTokens = '512'] = process.argv.slice(2);
const opened = await openChosenModel({ model }, {});
const { config, weights } = requireWeights(opened, 'this script');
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
    keys: (all) => all.filter((key) => /^(squares [24]|rough squares \d)$/.test(key)),
    used: ([seen], [calibrated]) => used(logs(seen), logs(calibrated), logs(widenedByRatio(calibrated))),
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

const rows = [['text', ...Object.keys(KINDS)]];
const { codec } = opened;
for (const [name, text] of Object.entries(UNLIKE_PROMPTS)) {
  const ids = codec.encode(text).slice(0, Math.min(opened.context, Number(mostTokens)) - 1);
  const started = [codec.startToken ?? ids[0], ...ids];
  // Calibration wants three tokens, which one letter does not have.
  const seen = await calibrateLlama(config, weights, [ids, started.length > 2 ? started : [...started, ...ids]]);
  const tables = (['first', 'later'] as const).flatMap((part) =>
    seen[part].map((table, i) => [table, ranges[part][i]]),
  );
  const worst = Object.values(KINDS).map((kind) =>
    Math.max(
      ...tables.flatMap(([table, calibrated]) =>
        kind.keys(Object.keys(table)).map((key) => kind.used(table[key], calibrated[key])),
      ),
    ),
  );
  rows.push([name, ...worst.map((share) => share.toFixed(2))]);
}
console.log(formatTable(rows));
