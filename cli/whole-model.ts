// `--encrypt model` in the commands that take both modes.
import { type Command, Option } from 'commander';
import { isEncoder } from '../models/blocks/encoder.js';
import { decodeResult, encodePrompt, type Message } from '../plugin/chat.js';
import type { ModelFlags } from '../plugin/import-host.js';
import type { FidelityReport } from '../plugin/fidelity/measure.js';
import { generateIds, tokenize } from '../plugin/host.js';
import { measureEncoderFidelity } from '../plugin/tasks/encoders/fidelity.js';
import { measureModelFidelity } from '../plugin/tasks/fidelity.js';
import { hostModel } from '../plugin/tasks/host-model.js';
import type { ModelEncryption } from '../plugin/tasks/lazy-engine.js';
import { checkMode, defaultMode, type Mode, MODES } from '../plugin/mode.js';
import { checkContext, openChosenModel, type OpenedModel } from '../plugin/tasks/open.js';
import { encryptedSequences, plainSequences, type Sequences } from '../plugin/tasks/sequences.js';
import type { Task } from '../plugin/tasks/task-names.js';
import { requireTokenizer } from '../plugin/tasks/tokenizer.js';
import { checkTokens } from '../plugin/vocabulary.js';
import { openEncryptedDecoder, openEncryptedEncoder } from '../service.js';
import type { CommandContext } from './command.js';
import type { RangeFlags } from './model-flags.js';
import { integerParser, type SharedFlags, softmaxOptions } from './options.js';

/** The values of the flags that `addModeOptions` adds. */
export interface ModeFlags {
  readonly encrypt: Mode;
  readonly server?: string;
  readonly prefix?: string;
  readonly context?: number;
}

type Flags = SharedFlags & ModelFlags & RangeFlags & ModeFlags;

export function contextOption(description: string): Option {
  return new Option('--context <n>', description).argParser(integerParser('--context', 1));
}

export function addModeOptions(command: Command): Command {
  const encrypt = new Option('--encrypt <what>', 'each softmax, or the whole model from embeddings to logits');
  return command
    .addOption(encrypt.choices(MODES).default('softmax'))
    .option('--prefix <text>', 'with --encrypt model: public text that the prompt starts with; the worker sees it')
    .addOption(contextOption('with --encrypt model: the most tokens of a prompt and its continuation'))
    .hook('preAction', () => {
      if (command.getOptionValueSource('encrypt') === 'default')
        command.setOptionValue('encrypt', defaultMode(command.opts()));
      const flags = command.opts<Flags>();
      checkMode(flags, '--', { widen: flags.widen });
    });
}

function open(flags: Flags, context: CommandContext, tasks?: readonly Task[]): Promise<OpenedModel> {
  const options = {
    ...softmaxOptions(flags, context),
    server: flags.server,
    prefix: flags.prefix,
    context: flags.context,
  };
  return openChosenModel(flags, options, tasks);
}

interface GenerateFlags extends Flags {
  readonly chat?: boolean;
  readonly maxNewTokens: number;
  readonly compare?: boolean;
  readonly json?: boolean;
}

/** Gives what `generate` prints for each prompt. With `--chat` they are the turns of one chat. `config` is the host's. */
export async function* generateOnModel(
  prompts: AsyncIterable<string> | readonly string[],
  config: object,
  flags: GenerateFlags,
  context: CommandContext,
): AsyncGenerator<string> {
  const opened = await open(flags, context, ['text-generation']);
  const tokenizer = requireTokenizer(opened, opened.name);
  const plainModel = flags.compare ? plainSequences(opened, '--compare') : undefined;
  const chat: Message[] = [];
  let sequences: Sequences | undefined;
  try {
    for await (const prompt of prompts) {
      chat.push({ role: 'user', content: prompt });
      const content = flags.chat ? chat : prompt;
      const ids = encodePrompt(tokenizer, content);
      checkTokens(ids, opened.folder.config.vocabulary);
      checkContext(opened, ids.length, flags.maxNewTokens);
      const decode = ({ tokens }: Run): string => decodeResult(tokenizer, content, ids, tokens);

      sequences ??= await encryptedSequences(opened, openEncryptedDecoder);
      const turn = flags.chat ? sequences.chats.begin(chat, ids) : undefined;
      const { advance } = turn ?? sequences;
      const encrypted = await run({ ...sequences, advance }, ids, config, flags.compare).finally(turn?.end);
      const plain = plainModel && (await run(plainModel, ids, config, true));
      const compare = plain && {
        plainText: decode(plain),
        sameTokens: String(encrypted.tokens) === String(plain.tokens),
        worstLogitError: worstError(encrypted, plain, ids.length),
      };
      const result = { text: decode(encrypted), ...sequences.encryption, compare };
      chat.push({ role: 'assistant', content: result.text });
      turn?.keep(chat);
      yield flags.json ? JSON.stringify(result) : describe(result);
    }
  } finally {
    await Promise.all([sequences?.close(), plainModel?.close()]);
  }
}

interface Generated extends ModelEncryption {
  readonly text: string;
  readonly compare?: { readonly plainText: string; readonly sameTokens: boolean; readonly worstLogitError: number };
}

function describe({ text, compare, simulated, stats }: Generated): string {
  if (!compare) return text;
  return [
    `${simulated ? 'simulated' : 'encrypted'}: ${text}`,
    `plain:     ${compare.plainText}`,
    `The tokens ${compare.sameTokens ? 'are the same' : 'differ'}.`,
    `Worst logit error: ${compare.worstLogitError.toPrecision(2)}, with ${stats.bootstraps} bootstraps.`,
  ].join('\n');
}

interface Run {
  readonly tokens: number[];
  /** Of each step. */
  readonly logits: Float32Array[];
}

async function run(sequences: Sequences, ids: readonly number[], config: object, keepLogits = false): Promise<Run> {
  const logits: Float32Array[] = [];
  const advance: Sequences['advance'] = async (...args) => {
    const step = await sequences.advance(...args);
    if (keepLogits) logits.push(step.logits);
    return step;
  };
  const model = hostModel({ ...sequences, advance });
  return { tokens: await generateIds(sequences.opened.host, model, ids, config), logits };
}

/** Up to the first token that differs. After it, the two runs read different texts. */
function worstError(encrypted: Run, plain: Run, promptLength: number): number {
  let worst = 0;
  for (const [step, logits] of encrypted.logits.entries()) {
    worst = logits.reduce((most, logit, i) => Math.max(most, Math.abs(logit - plain.logits[step][i])), worst);
    if (encrypted.tokens[promptLength + step] !== plain.tokens[promptLength + step]) break;
  }
  return worst;
}

export async function fidelityOfModel(
  text: string,
  flags: Flags & { readonly maxTokens: number },
  context: CommandContext,
): Promise<FidelityReport> {
  const opened = await open(flags, context);
  if (isEncoder(opened.folder.config))
    return measureEncoderFidelity(opened, text, flags.maxTokens, openEncryptedEncoder);
  const all = tokenize(requireTokenizer(opened, opened.name), text);
  const ids = all.slice(0, Math.min(flags.maxTokens, opened.context));
  if (ids.length < all.length) context.progress.print(`Using the first ${ids.length} of ${all.length} tokens.`);
  return measureModelFidelity(opened, ids, openEncryptedDecoder);
}
