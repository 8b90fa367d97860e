import { type Command, Option } from 'commander';
import { runBatch } from '../../index.js';
import { CiphermaxError } from '../../support/errors.js';
import { addCommand, type CommandContext } from '../command.js';
import type { ModelFlags } from '../../plugin/import-host.js';
import { addChatOption, addModelOptions, addRangeOptions, type RangeFlags } from '../model-flags.js';
import { addSharedOptions, integerParser, serverOption, type SharedFlags, softmaxOptions } from '../options.js';
import { addModeOptions, type ModeFlags } from '../whole-model.js';
import { BATCH_TASKS, type BatchOptions } from '../../plugin/batch/run.js';
import { PROMPT_FORMATS, type PromptFormat } from '../../plugin/batch/read.js';

interface Flags extends SharedFlags, ModelFlags, ModeFlags, RangeFlags {
  readonly out: string;
  readonly task?: BatchOptions['task'];
  readonly chat?: boolean;
  readonly isolate?: boolean;
  readonly format?: PromptFormat;
  readonly maxNewTokens?: number;
  readonly batchSize?: number;
  readonly groups?: number;
}

const RUN_AGAIN = 'To run a prompt again, delete its line.';

export function registerBatch(program: Command, context: CommandContext): void {
  const count = (flag: string, description: string): Option =>
    new Option(`${flag} <n>`, description).argParser(integerParser(flag, 1, 2 ** 16));
  const command = addCommand(program, 'batch', 'continue, embed or classify many texts, and resume after a stop', [
    'batch prompts.txt --out results.jsonl',
    'batch prompts.csv --out results.jsonl --model ./my-model --redis redis://localhost:6379',
    'batch notes.csv --task embed --out vectors.jsonl --model sentence-transformers/all-MiniLM-L6-v2',
  ])
    .argument('<file>', 'prompts as JSON Lines, CSV or one a line; - is standard input')
    .requiredOption('--out <file>', 'the JSON Lines file for the results; prompts that have a line there are skipped')
    .addOption(new Option('--task <name>', 'what to do with each (default: generate)').choices(BATCH_TASKS))
    .addOption(new Option('--format <name>', "the file's format, if not what it seems").choices(PROMPT_FORMATS))
    .addOption(serverOption())
    .addOption(count('--max-new-tokens', 'how many tokens to add to each prompt (default: 8)'))
    .addOption(count('--batch-size', 'how many prompts advance together (default: 16, and 64 for an encoder)'))
    .addOption(count('--groups', 'how many such groups run at once (default: one for each worker, up to 8)'))
    .option('--isolate', 'with --encrypt model: halve a group whose alarm rang; the worker sees which prompt it was');
  command.hook('preAction', () => {
    const isEncoder = (command.opts<Flags>().task ?? 'generate') !== 'generate';
    if (isEncoder && command.getOptionValueSource('encrypt') === 'default') command.setOptionValue('encrypt', 'model');
  });
  addRangeOptions(addModelOptions(addChatOption(addModeOptions(command))));
  addSharedOptions(command, ['redis', 'timeout', 'device', 'threads', 'keys', 'client', 'simulate', 'params']);
  command.action(async (file: string, flags: Flags) => {
    const { progress } = context;
    const { widen, timeout, ...options } = flags;
    const onOutOfRange = widen ? 'widen' : 'error';
    const summary = await runBatch(file, {
      ...options,
      ...softmaxOptions({ ...options, timeout }, context),
      onOutOfRange,
    });
    const { prompts, skipped, errors } = summary;
    if (errors === prompts) {
      throw new CiphermaxError('BAD_FILE', `Every prompt failed. The lines of ${flags.out} say why. ${RUN_AGAIN}`);
    }
    const earlier = skipped > 0 ? `, ${skipped} of them from an earlier run` : '';
    progress.print(`${flags.out} has a line for each of ${prompts} prompts${earlier}.`);
    if (errors > 0)
      progress.warn(
        `${errors} of them ${errors > 1 ? 'have' : 'has'} an \`error\` in place of an answer. ${RUN_AGAIN}`,
      );
  });
}
