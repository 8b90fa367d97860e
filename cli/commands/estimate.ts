import { type Command, Option } from 'commander';
import { heading } from '../../bench/describe.js';
import { type Estimate, estimateRequest, type RequestSize } from '../../bench/estimate.js';
import { HOST_PACKAGES, type ModelFlags } from '../../plugin/import-host.js';
import { openChosenModel } from '../../plugin/tasks/open.js';
import { formatBytes } from '../../support/memory.js';
import { writeOutput } from '../../support/output-file.js';
import { formatTable } from '../../support/table-text.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, integerParser, serverOption, type SharedFlags, softmaxOptions } from '../options.js';
import { formatDuration } from '../progress.js';

interface Flags extends SharedFlags, RequestSize, Pick<ModelFlags, 'model' | 'host'> {
  readonly server?: string;
  readonly prefix?: string;
  readonly json?: boolean;
}

export function registerEstimate(program: Command, context: CommandContext): void {
  const description = "tell a request's time, memory, keys and traffic on a wholly encrypted model, without running it";
  const command = addCommand(program, 'estimate', description, [
    'estimate --model stories/client --prompt-tokens 32 --new-tokens 8',
  ])
    .option('--model <id|dir>', 'a model, or either half of a compiled one (default: the embedded demo model)')
    .requiredOption(
      '--prompt-tokens <n>',
      "the length of the prompt, or of an encoder's text",
      integerParser('--prompt-tokens', 1),
    )
    .option('--new-tokens <n>', 'how many tokens a decoder adds', integerParser('--new-tokens', 0), 0)
    .option('--prefix <text>', 'public text that the prompt starts with')
    .addOption(serverOption())
    .addOption(new Option('--host <name>', 'the transformers.js package to use').choices(Object.keys(HOST_PACKAGES)))
    .option('--json', 'print the figures as JSON');
  addSharedOptions(command, ['threads', 'params']).action(async (flags: Flags) => {
    const { server, prefix, promptTokens, newTokens } = flags;
    const options = { ...softmaxOptions(flags, context), server, prefix };
    const opened = await openChosenModel(flags, options);
    const estimate = await estimateRequest(opened, { promptTokens, newTokens });
    context.progress.clear();
    await writeOutput(undefined, [flags.json ? `${JSON.stringify(estimate)}\n` : describe(estimate)], context.signal);
  });
}

function describe(estimate: Estimate): string {
  const { model, promptTokens, publicTokens, newTokens, seconds } = estimate;
  const [memory, keys, sent, received] = (['memoryBytes', 'keyBytes', 'bytesSent', 'bytesReceived'] as const).map(
    (name) => formatBytes(estimate[name]),
  );
  const further = newTokens > 1 ? [['  each further token', formatDuration(seconds.further / (newTokens - 1))]] : [];
  return [
    heading(`An estimate for ${model}`, estimate.params, estimate.hardware),
    formatTable([
      [
        'request',
        newTokens > 0
          ? `a prompt of ${promptTokens} tokens (${publicTokens} public), and ${newTokens} new`
          : `a text of ${promptTokens} tokens`,
      ],
      ['time on this processor', `${formatDuration(seconds.total)}, with ${estimate.bootstraps} bootstraps`],
      ['  keys, the first time', formatDuration(seconds.keys)],
      [newTokens > 0 ? '  the prompt and a token' : '  the text', formatDuration(seconds.prompt)],
      ...further,
      ['memory', `${memory}, nearly all the worker's`],
      ['keys', `${keys}, made and sent once`],
      ['traffic with a gateway', `${sent} sent, ${received} received`],
    ]),
  ].join('\n');
}
