// Shows how much of the default ranges is used by prompts unlike the calibration text. Over 100% is an error.
import { Command } from 'commander';
import { integerParser } from '../../cli/options.js';
import { readFloats } from '../../models/onnx/rows.js';
import type { ScoreRows } from '../../models/onnx/rows.js';
import { contextLength, forwardIds, tokenize } from '../../plugin/host.js';
import type { LayerRange } from '../../plugin/softmax/profile.js';
import { headOfRow, ScoreSurvey } from '../../plugin/softmax/ranges.js';
import { exactService, listCases, loadCase } from './cases.js';
import { UNLIKE_PROMPTS } from './unlike-prompts.js';

const program = new Command('margins')
  .argument('<folder>', 'where export.py wrote its models')
  .option('--only <pattern>', 'a regular expression on model:host:dtype', ':huggingface:fp32')
  .option('--max-tokens <n>', 'cuts a longer context', integerParser('--max-tokens', 1), 2048)
  .parse();
const flags = program.opts<{ only: string; maxTokens: number }>();

/** The farthest score from the centre of its range, as a part of half the width. */
function used(rows: ScoreRows, { width, shifts }: LayerRange): number {
  let farthest = 0;
  for (let row = 0; row * rows.dim < rows.scores.length; row++) {
    const survey = new ScoreSurvey();
    survey.add({ ...rows, scores: rows.scores.subarray(row * rows.dim, (row + 1) * rows.dim), heads: 1 });
    const centre = shifts[headOfRow(row, rows, shifts.length)] - width / 2;
    farthest = Math.max(farthest, survey.high - centre, centre - survey.low);
  }
  return farthest / (width / 2);
}

for (const entry of listCases(program.args[0], flags.only).filter(({ missing }) => !missing)) {
  const { host, tokenizer, split, encrypted } = await loadCase(entry, async () => exactService, true);
  const { gate, sites, vocabulary } = encrypted;
  const calibrated = new Map(sites.map((site) => [site, site.range]));
  const length = Math.min(contextLength(split.model, tokenizer), flags.maxTokens);
  const figures: string[] = [];
  for (const [name, prompt] of Object.entries(UNLIKE_PROMPTS)) {
    let most = 0;
    gate.observer = (site, rows) => void (most = Math.max(most, used(rows, calibrated.get(site)!)));
    const { logits } = await forwardIds(host, split.model, tokenize(tokenizer, prompt).slice(0, length));
    if (vocabulary && logits) {
      const rows = { scores: readFloats(logits), dim: logits.dims.at(-1)!, heads: 1, rowsPerHead: 1 };
      most = Math.max(most, used(rows, vocabulary.range));
    }
    if (most > 1) process.exitCode = 1;
    figures.push(`${name} ${(100 * most).toFixed(0)}%`);
  }
  console.log(`${entry.name}, up to ${length} tokens: ${figures.join(', ')}`);
  await split.model.dispose();
}
