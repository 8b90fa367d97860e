import type { Command } from 'commander';
import { CiphermaxError } from '../../support/errors.js';
import { paramsNamed } from '../../he/params.js';
import type { FidelityReport } from '../../plugin/fidelity/measure.js';
import { formatPage } from '../../plugin/fidelity/page.js';
import { LAYER_COLUMNS, layerRows, provenance, summaryRows } from '../../plugin/fidelity/table.js';
import { contextLength, tokenize } from '../../plugin/host.js';
import { measureFidelity } from '../../plugin/softmax/fidelity.js';
import { encryptModel } from '../../plugin/softmax/load.js';
import { openSoftmaxService } from '../../service.js';
import { addCommand, type CommandContext } from '../command.js';
import type { ModelFlags } from '../../plugin/import-host.js';
import { chooseModel } from '../../plugin/softmax/choose-model.js';
import { addModelOptions, addRangeOptions, pluginSettings, type RangeFlags } from '../model-flags.js';
import { readSample } from '../../support/text-file.js';
import { addSharedOptions, integerParser, type SharedFlags, softmaxOptions } from '../options.js';
import { addModeOptions, fidelityOfModel, type ModeFlags } from '../whole-model.js';
import { checkOutput, writeOutput, writePrivateOutput } from '../../support/output-file.js';
import { formatTable } from '../../support/table-text.js';

interface Flags extends SharedFlags, ModelFlags, ModeFlags, RangeFlags {
  readonly maxTokens: number;
  readonly json?: boolean;
  readonly html?: string;
}

export function registerFidelity(program: Command, context: CommandContext): void {
  const command = addCommand(
    program,
    'fidelity',
    'measure how far the encrypted model is from the plain one on a text',
    ['fidelity story.txt --simulate', 'fidelity story.txt --model ./my-model --html report.html'],
  ).argument('<text-file>', 'the text to run; - is standard input');
  addRangeOptions(addModelOptions(addModeOptions(command)))
    .option('--max-tokens <n>', 'how much of the text to use', integerParser('--max-tokens', 2, 2048), 64)
    .option('--json', 'print JSON instead of the table')
    .option('--html <file>', 'also write a page with plots');
  addSharedOptions(command).action((file: string, flags: Flags) => runFidelity(file, flags, context));
}

async function runFidelity(file: string, flags: Flags, context: CommandContext): Promise<void> {
  const { progress, signal } = context;
  const settings = pluginSettings(flags, context);
  await checkOutput(flags.html);
  const text = await readSample(file, signal);
  if (flags.encrypt === 'model') return printReport(await fidelityOfModel(text, flags, context), flags, context);
  const { name, tokenizer, loadPlain, loadSplit } = await chooseModel(flags);
  const allIds = tokenize(tokenizer, text);
  if (allIds.length < 2) throw new CiphermaxError('BAD_FILE', 'The text is under two tokens long. Give a longer one.');

  const split = await loadSplit();
  const ids = allIds.slice(0, Math.min(flags.maxTokens, contextLength(split.model, tokenizer)));
  if (ids.length < allIds.length) progress.print(`Using the first ${ids.length} of ${allIds.length} tokens.`);
  const openService = (): ReturnType<typeof openSoftmaxService> => openSoftmaxService(softmaxOptions(flags, context));
  const encrypted = await encryptModel(split, async () => tokenizer, openService, settings);
  try {
    const plain = await loadPlain();
    progress.expectCalls(encrypted.sites.length + (encrypted.vocabulary ? 1 : 0));
    const subject = { model: name, params: paramsNamed(flags.params).name };
    const report = await measureFidelity(subject, plain, split, encrypted, ids).finally(() => plain.dispose());
    await printReport(report, flags, context);
  } finally {
    await split.model.dispose();
  }
}

async function printReport(report: FidelityReport, flags: Flags, { progress, signal }: CommandContext): Promise<void> {
  progress.clear();
  if (flags.html !== undefined) await writePrivateOutput(flags.html, [formatPage(report)], signal);
  await writeOutput(
    undefined,
    [flags.json ? `${JSON.stringify(report, null, 2)}\n` : describeFidelity(report)],
    signal,
  );
}

export function describeFidelity(report: FidelityReport): string {
  return [
    `${report.model}, ${report.tokens} tokens\n${provenance(report)}\n`,
    ...(report.layers.length > 0 ? [formatTable([LAYER_COLUMNS, ...layerRows(report)])] : []),
    summaryRows(report)
      .map(([name, value]) => `${name}: ${value}\n`)
      .join(''),
  ].join('\n');
}
