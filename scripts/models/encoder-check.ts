// Compares encrypted encoders with PyTorch's answers, or a classifier's labels with the plain model's:
//   tsx scripts/models/encoder-check.ts [MODEL...] --reference FILE [--simulate] [--threads N]
//   tsx scripts/models/encoder-check.ts MODEL --sentences FILE [--count N] [--simulate] [--threads N]
// A reference, as encoder-reference.py writes it, has a list of cases for each model's id. A case has its `texts`, one or
// a pair, its `ids`, and its `values`: the logits, or the normalized mean of the last states. The sentences are one a
// line, up to any tab. All texts of a model are one call, so one that is refused fails the check.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { agreementOf } from '../../models/run/encoder/agreement.js';
import { answererFor } from '../../plugin/tasks/encoders/answers.js';
import { encryptedEncodings, plainEncodings } from '../../plugin/tasks/encoders/encodings.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { taskOf } from '../../plugin/tasks/task-names.js';
import { openEncryptedEncoder } from '../../service.js';

interface Case {
  readonly texts: string[];
  readonly ids?: number[];
  readonly values?: number[];
}

const LEAST_COSINE = 0.9995;
const WORST_LOGIT = 0.05;

const text = { type: 'string' } as const;
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { simulate: { type: 'boolean' }, reference: text, sentences: text, count: text, threads: text },
});
const options = { simulate: flags.simulate, threads: flags.threads === undefined ? undefined : Number(flags.threads) };
const reference = flags.reference && (JSON.parse(readFileSync(flags.reference, 'utf8')) as Record<string, Case[]>);

function casesOf(name: string): Case[] {
  if (reference) return reference[name];
  const lines = readFileSync(flags.sentences!, 'utf8').trimEnd().split('\n');
  return lines.map((line) => ({ texts: [line.split('\t')[0]] }));
}

/** The largest of each row of logits. */
function labelsOf(logits: ArrayLike<number>, labels: number): string {
  const values = Array.from(logits);
  const rows = Array.from({ length: values.length / labels }, (_, row) =>
    values.slice(row * labels, (row + 1) * labels),
  );
  return rows.map((row) => row.indexOf(Math.max(...row))).join();
}

async function isRight(name: string): Promise<boolean> {
  const cases = casesOf(name).slice(0, Number(flags.count ?? Infinity));
  const opened = await openChosenModel({ model: name }, options);
  const embeds = taskOf(opened.folder.config) === 'feature-extraction';
  const { model, pooling, prepare } = answererFor(opened, embeds ? 'embed' : 'classify');
  const texts = cases.map(({ texts: [text, pair] }) => prepare({ text, pair }));
  for (const [i, { ids }] of cases.entries()) if (ids) assert.deepEqual(texts[i].ids, ids);

  const encrypted = await encryptedEncodings(model, openEncryptedEncoder);
  const start = performance.now();
  const actual = await encrypted.encode(texts, pooling).finally(encrypted.close);
  const seconds = (performance.now() - start) / 1000;
  const expected = reference
    ? cases.map(({ values }) => values!)
    : await plainEncodings(model, 'the check').encode(texts, pooling);

  const { worst, cosine } = agreementOf(actual, expected);
  const { length } = model.labels;
  const same = embeds
    ? 0
    : actual.filter((logits, i) => labelsOf(logits, length) === labelsOf(expected[i], length)).length;
  const found = embeds
    ? `least cosine ${cosine.toFixed(7)}`
    : `worst logit error ${worst.toPrecision(2)}, ${same} with the same labels`;
  const { bootstraps } = encrypted.encryption.stats;
  console.log(`${name}, ${texts.length} texts, ${bootstraps} bootstraps, ${seconds.toFixed(0)} s: ${found}`);
  return embeds ? cosine >= LEAST_COSINE : worst <= WORST_LOGIT && same === texts.length;
}

const names = reference && positionals.length === 0 ? Object.keys(reference) : positionals;
assert.ok(names.length > 0, 'Name a model.');
for (const name of names) {
  if (!(await isRight(name))) process.exitCode = 1;
}
