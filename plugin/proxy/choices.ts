// The continuations of one prompt, as OpenAI's parameters ask for them. The loop and the sampler are the host's.
import { decodeReply } from '../chat.js';
import { generateIds, type HostTokenizer } from '../host.js';
import { hostModel } from '../tasks/host-model.js';
import type { Sequences, SequenceStep } from '../tasks/sequences.js';
import { isGreedy, type Sampling } from './requests.js';

export interface ProxyPrompt {
  readonly ids: readonly number[];
  readonly maxTokens: number;
}

export interface Choice {
  readonly text: string;
  readonly tokens: number;
  readonly finish_reason: 'stop' | 'length';
}

/** Leaves the host's loop, which has no way to hear of a stop between two tokens. */
const STOPPED = new Error('The text has a stop string.');

/** Each call of the result gives another choice. They share the run of the prompt. */
export function chooser(
  sequences: Sequences,
  tokenizer: HostTokenizer,
  { ids, maxTokens }: ProxyPrompt,
  sampling: Sampling,
  signal: AbortSignal,
): (onText: (added: string) => void) => Promise<Choice> {
  const { host, generation } = sequences.opened;
  const stops = [sampling.stop ?? []].flat();
  // Tidying spaces would change text that has been sent already.
  const decode = (tokens: readonly number[]): string =>
    decodeReply(tokenizer, ids, [...ids, ...tokens], { clean_up_tokenization_spaces: false });
  let first: Promise<SequenceStep> | undefined;

  return async (onText) => {
    const reply = new Reply(stops, onText);
    let tokens: number[] = [];
    const advance: Sequences['advance'] = async (added, past) => {
      if (past) tokens.push(...added);
      if (reply.update(decode(tokens), false)) throw STOPPED;
      const step = await (past
        ? sequences.advance(added, past, signal)
        : (first ??= sequences.advance(added, past, signal)));
      return { ...step, logits: adjusted(step.logits, tokens, sampling) };
    };
    try {
      const all = await generateIds(host, hostModel({ ...sequences, advance }), ids, settingsOf(sampling, maxTokens));
      tokens = all.slice(ids.length);
    } catch (error) {
      if (error !== STOPPED) throw error;
    }
    const hasEnded = [generation.eos_token_id].flat().includes(tokens.at(-1));
    const hasStop = reply.update(decode(hasEnded ? tokens.slice(0, -1) : tokens), true);
    return { text: reply.text, tokens: tokens.length, finish_reason: hasEnded || hasStop ? 'stop' : 'length' };
  };
}

function settingsOf(sampling: Sampling, max_new_tokens: number): object {
  const { temperature, top_p } = sampling;
  const random = !isGreedy(sampling) && { do_sample: true, temperature: temperature ?? 1, top_p: top_p ?? 1, top_k: 0 };
  return { max_new_tokens, num_beams: 1, num_return_sequences: 1, do_sample: false, ...random };
}

function adjusted(logits: Float32Array, tokens: readonly number[], sampling: Sampling): Float32Array {
  const result = logits.slice();
  for (const [token, bias] of Object.entries(sampling.logit_bias ?? {})) result[Number(token)] += bias;
  for (const token of tokens) result[token] -= sampling.frequency_penalty ?? 0;
  for (const token of new Set(tokens)) result[token] -= sampling.presence_penalty ?? 0;
  return result;
}

/** Hands a growing text on, as far as it is sure to stay. */
export class Reply {
  text = '';

  constructor(
    private readonly stops: readonly string[],
    private readonly onText: (added: string) => void,
  ) {}

  /** True if `whole` has a stop string, before which the text then ends. */
  update(whole: string, isFinal: boolean): boolean {
    const found = this.stops.map((stop) => whole.indexOf(stop)).filter((at) => at >= 0);
    const end = Math.min(...found, isFinal || found.length > 0 ? whole.length : this.settledLength(whole));
    const added = whole.slice(this.text.length, end);
    this.text += added;
    if (added) this.onText(added);
    return found.length > 0;
  }

  /** The end may be part of a character, or the start of a stop string. */
  private settledLength(whole: string): number {
    const text = whole.replace(/\uFFFD+$/, '');
    let length = this.text.length;
    while (length < text.length && !this.stops.some((stop) => stop.startsWith(text.slice(length)))) length++;
    return length;
  }
}
