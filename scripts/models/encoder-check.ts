// Compares an encrypted encoder with PyTorch's answers, or a classifier's labels with the plain model's:
//   tsx scripts/models/encoder-check.ts MODEL --reference FILE [--simulate] [--keys DIR]
//   tsx scripts/models/encoder-check.ts MODEL --sentences FILE [--count N] [--simulate] [--keys DIR]
// A reference has a list of cases for each model's id. A case has its `texts`, one or a pair, and its `values`: the
// logits, or the normalized mean of the last states. The sentences are one a line, up to any tab.
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { agreementOf } from '../../models/run/encoder/agreement.js';
import { type EncoderText, usualOutput } from '../../models/run/encoder/encoder.js';
import { plainEncoder } from '../../models/run/encoder/plain.js';
import { openChosenModel, requireWeights, withRanges } from '../../plugin/tasks/open.js';
import { openEncryptedEncoder } from '../../service.js';

interface Case {
  readonly texts: string[];
  readonly values?: number[];
}

const LEAST_COSINE = 0.9995;
const WORST_LOGIT = 0.05;

const text = { type: 'string' } as const;
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { simulate: { type: 'boolean' }, reference: text, sentences: text, count: text, keys: text },
});
const [model] = positionals;

function readCases(): Case[] {
  if (flags.reference) return (JSON.parse(readFileSync(flags.reference, 'utf8')) as Record<string, Case[]>)[model];
  const lines = readFileSync(flags.sentences!, 'utf8').trimEnd().split('\n');
  return lines.map((line) => ({ texts: [line.split('\t')[0]] }));
}

const cases = readCases().slice(0, Number(flags.count ?? Infinity));
const opened = await openChosenModel({ model }, { simulate: flags.simulate, keys: flags.keys });
const { config, weights } = requireWeights(opened, 'the check');
const output = usualOutput(config);
const texts = cases.map(({ texts }): EncoderText => {
  const [first, second] = texts.map((part) => opened.codec.encode(part));
  return opened.codec.frame(first, second);
});

const { client, served } = await withRanges(opened);
const encoder = await openEncryptedEncoder(client, served, opened.options);
const actual = await encoder.encode(texts, output).finally(() => encoder.close());
const expected = flags.reference
  ? cases.map(({ values }) => values!)
  : await plainEncoder(config, weights).encode(texts, output);
const { worst, cosine } = agreementOf(actual, expected);
const labelOf = (logits: ArrayLike<number>): number => Array.from(logits).indexOf(Math.max(...Array.from(logits)));
const same = actual.filter((logits, i) => labelOf(logits) === labelOf(expected[i])).length;
const found = output.logits
  ? `worst logit error ${worst.toPrecision(2)}, ${same} with the same largest logit`
  : `least cosine ${cosine.toFixed(7)}`;
console.log(`${model}, ${texts.length} texts, ${encoder.stats.bootstraps} bootstraps: ${found}`);
if (!(output.logits ? worst <= WORST_LOGIT && same === texts.length : cosine >= LEAST_COSINE)) process.exitCode = 1;
