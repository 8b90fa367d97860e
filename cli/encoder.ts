// What `embed` and `classify` share: their flags, their run, and the comparison with the model in floats.
import { type Command, Option } from 'commander';
import { HOST_PACKAGES, type ModelFlags } from '../plugin/import-host.js';
import { type Answer, answererFor, type EncoderCommand, tasksOfCommand } from '../plugin/tasks/encoders/answers.js';
import { encryptedEncodings, plainEncodings } from '../plugin/tasks/encoders/encodings.js';
import { compareEncodings } from '../plugin/tasks/encoders/fidelity.js';
import { type TextInput, warnOfCuts } from '../plugin/tasks/encoders/model.js';
import type { ModelEncryption } from '../plugin/tasks/lazy-engine.js';
import { openChosenModel } from '../plugin/tasks/open.js';
import { openEncryptedEncoder } from '../service.js';
import { writeOutput } from '../support/output-file.js';
import type { CommandContext } from './command.js';
import { addSharedOptions, serverOption, type SharedFlags, softmaxOptions } from './options.js';
import { contextOption } from './whole-model.js';

export interface EncoderFlags extends SharedFlags, Pick<ModelFlags, 'model' | 'host'> {
  readonly server?: string;
  readonly context?: number;
  readonly compare?: boolean;
  readonly json?: boolean;
}

interface Comparison {
  readonly plainResults: readonly Answer[];
  /** Of any value of an embedding, or of any logit. */
  readonly worstError: number;
  readonly worstCosine: number;
}

interface Report extends ModelEncryption {
  readonly results: readonly Answer[];
  readonly compare?: Comparison;
}

export function addEncoderOptions(command: Command): Command {
  command
    .requiredOption('--model <id|dir>', 'a Hugging Face model id or a local folder')
    .addOption(new Option('--host <name>', 'the transformers.js package to use').choices(Object.keys(HOST_PACKAGES)))
    .addOption(serverOption())
    .addOption(contextOption('the most tokens of a text (default: all that the model takes)'))
    .option('--compare', 'also run the model in floats, and show the worst error')
    .option('--json', 'print `results` and `stats` as JSON');
  return addSharedOptions(command, ['redis', 'timeout', 'device', 'threads', 'keys', 'client', 'simulate', 'params']);
}

/** Prints a line for each text, and one more for `--compare`. */
export async function printAnswers(
  command: EncoderCommand,
  inputs: readonly TextInput[],
  flags: EncoderFlags,
  context: CommandContext,
  show: { line(answer: Answer): string; comparison(results: readonly Answer[], compare: Comparison): string },
): Promise<void> {
  const report = await runEncoder(command, inputs, flags, context);
  const { results, compare, simulated, stats } = report;
  const lines = results.map(show.line);
  if (compare)
    lines.push(
      `${show.comparison(results, compare)}, with ${stats.bootstraps}${simulated ? ' simulated' : ''} bootstraps.`,
    );
  context.progress.clear();
  await writeOutput(undefined, [`${flags.json ? JSON.stringify(report) : lines.join('\n')}\n`], context.signal);
}

async function runEncoder(
  command: EncoderCommand,
  inputs: readonly TextInput[],
  flags: EncoderFlags,
  context: CommandContext,
): Promise<Report> {
  const options = { ...softmaxOptions(flags, context), server: flags.server, context: flags.context };
  const answerer = answererFor(await openChosenModel(flags, options, tasksOfCommand(command)), command);
  const { model, pooling, prepare, answer } = answerer;
  const texts = inputs.map(prepare);
  warnOfCuts(texts, options.onProgress);
  const answersOf = (outputs: Float32Array[]): Answer[] => texts.map((text, i) => answer(text, outputs[i]));
  const plain = flags.compare ? plainEncodings(model, '--compare') : undefined;

  const encrypted = await encryptedEncodings(model, openEncryptedEncoder);
  const actual = await encrypted.encode(texts, pooling).finally(encrypted.close);
  const report = { results: answersOf(actual), ...encrypted.encryption };
  if (!plain) return report;

  const expected = await plain.encode(texts, pooling).finally(plain.close);
  const each = texts.map((_, i) => compareEncodings(model, actual[i], expected[i]));
  const worstError = Math.max(...each.map(({ maxError }) => maxError));
  const worstCosine = Math.min(...each.map(({ cosine }) => cosine));
  return { ...report, compare: { plainResults: answersOf(expected), worstError, worstCosine } };
}
