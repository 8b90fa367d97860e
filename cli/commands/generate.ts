import { type Command, Option } from 'commander';
import { measureAccuracy, plainSoftmax } from '../../attention/softmax/reference.js';
import type { SoftmaxService } from '../../attention/service/service.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { asChat, decodeResult, encodePrompt } from '../../plugin/chat.js';
import { contextLength, generateIds, vocabularyOf } from '../../plugin/host.js';
import { encryptModel } from '../../plugin/softmax/load.js';
import type { Encryption } from '../../plugin/softmax/options.js';
import { checkTokens } from '../../plugin/vocabulary.js';
import { openSoftmaxService } from '../../service.js';
import { addCommand, type CommandContext } from '../command.js';
import { checkGenerationLength, countCalls } from '../../plugin/softmax/generation-length.js';
import type { ModelFlags } from '../../plugin/import-host.js';
import { chooseModel } from '../../plugin/softmax/choose-model.js';
import { addChatOption, addModelOptions, addRangeOptions, pluginSettings, type RangeFlags } from '../model-flags.js';
import { addSharedOptions, integerParser, serverOption, type SharedFlags, softmaxOptions } from '../options.js';
import { addModeOptions, generateOnModel, type ModeFlags } from '../whole-model.js';
import { openInput } from '../../support/input-file.js';
import { writeOutput } from '../../support/output-file.js';
import { decodeText, splitLines } from '../../support/text-file.js';

interface Flags extends SharedFlags, ModelFlags, ModeFlags, RangeFlags {
  readonly chat?: boolean;
  readonly maxNewTokens: number;
  readonly temperature?: number;
  readonly topK?: number;
  readonly topP?: number;
  readonly compare?: boolean;
  readonly json?: boolean;
}

interface Result extends Encryption {
  readonly text: string;
  readonly compare?: { readonly plainText: string; readonly sameTokens: boolean; readonly worstBits: number };
}

/** In characters. No model's context holds more. */
const MAX_TURN_LENGTH = 2 ** 20;

export function registerGenerate(program: Command, context: CommandContext): void {
  const command = addCommand(
    program,
    'generate',
    'continue a prompt with every softmax encrypted, or the whole model',
    [
      'generate "Once upon a time" --max-new-tokens 4 --compare',
      'generate "Once upon a time" --encrypt model --max-new-tokens 3',
      'generate --chat --encrypt model --model ./my-model --max-new-tokens 20',
      'generate "Once upon a time" --model ./my-model --temperature 0.8 --json',
      'generate "Once upon a time" --server https://example.org:8080 --model stories',
    ],
  ).argument(
    '[prompt]',
    'the text to continue; without it, --chat --encrypt model answers each line of standard input',
  );
  const compare = new Option('--compare', "also show the plain model's text and the worst error");
  addRangeOptions(addModelOptions(addChatOption(addModeOptions(command))))
    .addOption(serverOption())
    .option('--max-new-tokens <n>', 'how many tokens to add', integerParser('--max-new-tokens', 1), 8)
    .option('--temperature <t>', 'sample at this temperature instead of greedily', positiveParser('--temperature', 100))
    .option('--top-k <n>', 'sample from the n likeliest tokens; 0 for all', integerParser('--top-k', 0))
    .option('--top-p <p>', 'sample from the likeliest tokens that add up to p', positiveParser('--top-p', 1))
    .addOption(compare.conflicts(['temperature', 'topK', 'topP']))
    .option('--json', 'print `text` and `stats` as JSON');
  addSharedOptions(command).action(async (prompt: string | undefined, flags: Flags) => {
    if (prompt === undefined && !(flags.chat && flags.encrypt === 'model')) {
      const remedy = 'Give one, or add --chat and --encrypt model to answer each line of standard input.';
      throw new CiphermaxError('BAD_ARGUMENT', `The prompt is missing. ${remedy}`);
    }
    const print = async (output: string): Promise<void> => {
      context.progress.clear();
      await writeOutput(undefined, [`${output}\n`], context.signal);
    };
    if (flags.encrypt === 'model') {
      const prompts = prompt === undefined ? readTurns(context.signal) : [prompt];
      for await (const output of generateOnModel(prompts, generationConfig(flags), flags, context)) await print(output);
      return;
    }
    const result = await runGenerate(prompt!, flags, context);
    await print(flags.json ? JSON.stringify(result) : describe(result));
  });
}

async function* readTurns(signal: AbortSignal): AsyncGenerator<string> {
  const input = openInput('-', Infinity, signal);
  for await (const { text } of splitLines(decodeText(input), input.name, MAX_TURN_LENGTH)) if (text.trim()) yield text;
}

async function runGenerate(prompt: string, flags: Flags, context: CommandContext): Promise<Result> {
  const settings = pluginSettings(flags, context);
  const { name, host, tokenizer, generates, loadChatTemplate, loadPlain, loadSplit } = await chooseModel(flags);
  if (!generates) throw badArgument('--model', 'a model that generates text', name);
  if (flags.chat) await loadChatTemplate();
  const content = asChat(prompt, flags.chat);
  const ids = encodePrompt(tokenizer, content);
  const split = await loadSplit();
  checkTokens(ids, vocabularyOf(split.model));
  checkGenerationLength(ids.length, flags.maxNewTokens, contextLength(split.model, tokenizer), split);

  const openService = (): Promise<SoftmaxService> => openSoftmaxService(softmaxOptions(flags, context));
  const { gate } = await encryptModel(split, async () => tokenizer, openService, settings);
  try {
    // A double has 53 bits, which also keeps Infinity out of the JSON.
    let worstBits = 53;
    if (flags.compare) {
      gate.observer = (_site, { scores, dim }, probabilities) => {
        worstBits = Math.min(worstBits, measureAccuracy(probabilities, plainSoftmax(scores, dim), dim).worstBits);
      };
    }
    context.progress.expectCalls(countCalls(split, flags.maxNewTokens));
    const config = generationConfig(flags);
    const tokens = await generateIds(host, split.model, ids, config);
    const decode = (sequence: number[]): string =>
      split.model.config.is_encoder_decoder
        ? tokenizer.decode(sequence, { skip_special_tokens: true })
        : decodeResult(tokenizer, content, ids, sequence);
    const result = { text: decode(tokens), ...gate.encryption };
    if (!flags.compare) return result;

    const plain = await loadPlain();
    const plainTokens = await generateIds(host, plain, ids, config).finally(() => plain.dispose());
    const sameTokens = String(tokens) === String(plainTokens);
    return { ...result, compare: { plainText: decode(plainTokens), sameTokens, worstBits } };
  } finally {
    await split.model.dispose();
  }
}

function generationConfig({ maxNewTokens, temperature, topK, topP }: Flags): object {
  const samples = [temperature, topK, topP].some((value) => value !== undefined);
  const sampling = samples && { temperature: temperature ?? 1, top_k: topK ?? 0, top_p: topP ?? 1 };
  return { max_new_tokens: maxNewTokens, do_sample: samples, num_beams: 1, ...sampling };
}

function describe({ text, compare, stats, simulated }: Result): string {
  if (!compare) return text;
  const calls = `${stats.attentionCalls} attention and ${stats.tokenCalls} token softmaxes`;
  return [
    `${simulated ? 'simulated' : 'encrypted'}: ${text}`,
    `plain:     ${compare.plainText}`,
    `The tokens ${compare.sameTokens ? 'are the same' : 'differ'}.`,
    `Worst softmax error: 2^-${compare.worstBits.toFixed(1)} (${compare.worstBits.toFixed(1)} bits) over ${calls}.`,
  ].join('\n');
}

function positiveParser(flag: string, max: number): (text: string) => number {
  return (text) => {
    if (!(Number(text) > 0 && Number(text) <= max))
      throw badArgument(flag, `a number above 0 and at most ${max}`, text);
    return Number(text);
  };
}
