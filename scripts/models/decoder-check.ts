// Compares a whole encrypted model with PyTorch's answers, which decoder-reference.py records:
//   tsx scripts/models/decoder-check.ts MODEL reference.json [--simulate] [--cases N] [--steps N] [--keys DIR]
// Each step goes on from PyTorch's token, so that all steps compare the same text.
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { encryptedSequences, type SequenceStep } from '../../plugin/tasks/sequences.js';
import { openEncryptedDecoder } from '../../service.js';

interface Case {
  readonly ids: number[];
  readonly greedy: number[];
  /** Some files have the prompt's logits alone. */
  readonly logits?: number[];
  readonly steps?: { readonly topLogits: number[]; readonly logits?: number[] }[];
}

/** Between two logits nearer than this, either token is right. */
const TIE = 0.3;

const text = { type: 'string' } as const;
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { simulate: { type: 'boolean' }, cases: text, steps: text, keys: text },
});
const [model, file] = positionals;
const stored = JSON.parse(readFileSync(file, 'utf8')) as Case[] | { cases: Case[] };
const cases = (Array.isArray(stored) ? stored : stored.cases).slice(0, Number(values.cases ?? Infinity));
const opened = await openChosenModel({ model }, { simulate: values.simulate, keys: values.keys });
const sequences = await encryptedSequences(opened, openEncryptedDecoder);

for (const [number, { ids, greedy, logits, steps }] of cases.entries()) {
  let last: SequenceStep | undefined;
  for (const [step, token] of greedy.slice(0, Number(values.steps ?? Infinity)).entries()) {
    const start = performance.now();
    const before = sequences.encryption.stats.bootstraps;
    last = await sequences.advance(step === 0 ? ids : [greedy[step - 1]], last?.conversation);
    const actual = last.logits;
    const expected = steps?.[step].logits ?? (step === 0 ? logits : undefined);
    const [first, second] = steps?.[step].topLogits ?? [Infinity, 0];
    const same = actual.every((logit) => logit <= actual[token]);
    if (!same && first - second > TIE) process.exitCode = 1;
    const error = expected?.reduce((worst, logit, i) => Math.max(worst, Math.abs(logit - actual[i])), 0);
    const seconds = Math.round(performance.now() - start) / 1000;
    const bootstraps = sequences.encryption.stats.bootstraps - before;
    const peakBytes = 1024 * process.resourceUsage().maxRSS;
    console.log(
      JSON.stringify({
        case: number + 1,
        step: step + 1,
        same,
        gap: first - second,
        error,
        seconds,
        bootstraps,
        peakBytes,
      }),
    );
  }
}
console.log(JSON.stringify(sequences.encryption.stats.seconds));
await sequences.close();
