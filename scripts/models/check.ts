// Compares third-party models with the stock hosts. Too heavy for CI; see docs/benchmarks.md.
import { Command, Option } from 'commander';
import type { SoftmaxService } from '../../attention/service/service.js';
import { addSharedOptions, integerParser, type SharedFlags } from '../../cli/options.js';
import { measureFidelity } from '../../plugin/softmax/fidelity.js';
import { generateIds, tokenize } from '../../plugin/host.js';
import { openSoftmaxService } from '../../service.js';
import { type Case, exactService, listCases, loadCase } from './cases.js';

const PROMPT = 'Once upon a time';
const TRANSLATION = 'translate English to German: We walked along the coast until the lighthouse came into view.';
const PASSAGE =
  'The ferry left before dawn, and by the time the sun had cleared the hills we could no longer see the harbour, ' +
  'only gulls and a thin line of smoke.';
const MAX_RELATIVE_ERROR = 1e-3;
const MIN_COSINE = 0.99999;

const program = new Command('check')
  .argument('<folder>', 'where export.py wrote its models')
  .addOption(new Option('--softmax <kind>').choices(['exact', 'simulated', 'n16']).default('simulated'))
  .option('--tokens <n>', 'tokens to generate; with 0, only the forward pass runs', integerParser('--tokens', 0), 32)
  .option('--length <n>', 'cuts the text of the forward pass', integerParser('--length', 2))
  .option('--only <pattern>', 'a regular expression on model:host:dtype', '');
addSharedOptions(program, ['threads', 'keys']).parse();
const flags = program.opts<SharedFlags & { softmax: string; tokens: number; length?: number; only: string }>();

async function openService(): Promise<SoftmaxService> {
  const { softmax, threads, keys } = flags;
  return softmax === 'exact' ? exactService : openSoftmaxService({ simulate: softmax === 'simulated', threads, keys });
}

async function check(entry: Case): Promise<{ passed: boolean; figures: string[] }> {
  const { host, tokenizer, generates, loadPlain, split, encrypted } = await loadCase(entry, openService);
  const plain = await loadPlain();
  try {
    const passage = tokenize(tokenizer, PASSAGE).slice(0, flags.length);
    const subject = { model: entry.name, params: 'n16' };
    const { output, layers, tokens } = await measureFidelity(subject, plain, split, encrypted, passage);
    const widths = layers.map(({ width }) => width);
    const figures = [
      `${encrypted.sites.length} layers, widths ${Math.min(...widths)} to ${Math.max(...widths)}`,
      `${Math.min(...layers.map(({ worstBits }) => worstBits)).toFixed(1)} bits`,
      `over ${tokens} tokens error ${output.relativeError.toExponential(1)}, cosine ${output.cosine.toFixed(8)}`,
    ];
    let passed = generates ? output.relativeError <= MAX_RELATIVE_ERROR : output.cosine >= MIN_COSINE;
    if (generates && flags.tokens > 0) {
      const ids = tokenize(tokenizer, plain.config.is_encoder_decoder ? TRANSLATION : PROMPT);
      // No end token, so that every model goes the whole length.
      const config = { max_new_tokens: flags.tokens, do_sample: false, eos_token_id: null };
      const [actual, expected] = [
        await generateIds(host, split.model, ids, config),
        await generateIds(host, plain, ids, config),
      ];
      const same = String(actual) === String(expected);
      figures.push(`${encrypted.gate.encryption.stats.tokenCalls - 1} greedy tokens ${same ? 'the same' : 'differ'}`);
      passed &&= same;
    }
    return { passed, figures };
  } finally {
    await Promise.all([plain.dispose(), split.model.dispose()]);
  }
}

for (const entry of listCases(program.args[0], flags.only)) {
  if (entry.missing) {
    console.log(`skip ${entry.name}: ${entry.model} is absent`);
    continue;
  }
  try {
    const { passed, figures } = await check(entry);
    // Rounding to 16 bits or fewer turns any small change into a larger one, so only fp32 is held to the bounds.
    const verdict = entry.dtype !== 'fp32' ? 'ran ' : passed ? 'ok  ' : 'FAIL';
    if (verdict === 'FAIL') process.exitCode = 1;
    console.log(`${verdict} ${entry.name}: ${figures.join('; ')}`);
  } catch (error) {
    process.exitCode = 1;
    console.log(`FAIL ${entry.name}: ${error}`);
  }
}
