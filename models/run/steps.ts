// Cuts the tokens that a batch of conversations gets into steps. That takes only their numbers, which are public.
import type { Params } from '../../he/params.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { bitsFor, maxValuesOf } from '../../tensor/packing/layout.js';
import type { ModelConfig } from '../files/config.js';
import { MAX_SEQUENCES } from './job.js';
import type { Span } from '../blocks/positions.js';

/** The public side of a batch's cache. */
export interface History {
  /** Rows of the cache, those of a prefix included. */
  readonly rows: number;
  /** Absent before the first private token. */
  readonly gaps?: Span['gaps'];
}

export interface DecoderStep extends Span {
  /** The sequences whose last token is in its last row. */
  readonly ending: readonly number[];
}

/** More tokens in a step would save little: their scores then fill ciphertexts, each with its own bootstrap. */
const MOST_TOKENS = 32;

/**
 * What stands where a sequence of a batch has no token. Special tokens lie at either end of a vocabulary, and may have
 * far larger values than an ordinary one.
 */
export const fillerToken = ({ vocabulary }: ModelConfig): number => Math.floor(vocabulary / 2);

/** Position 0 has ranges of its own, so it is a step of its own, before any gap. */
export const leadOf = ({ rows }: History): number => (rows === 0 ? 1 : 0);

function checkLengths(context: number, { rows, gaps }: History, lengths: readonly number[]): void {
  const sequences = lengths.length;
  if (sequences < 1 || sequences > MAX_SEQUENCES || sequences !== (gaps?.length ?? sequences)) {
    throw badArgument('the number of sequences', gaps ? String(gaps.length) : `1 to ${MAX_SEQUENCES}`, sequences);
  }
  if (lengths.some((length) => length === 0 || (gaps && length !== lengths[0]))) {
    throw badArgument('the tokens', 'at least one for each sequence, and after the prompts as many for each', 'others');
  }
  const total = rows + Math.max(...lengths);
  if (total > context) {
    throw new CiphermaxError(
      'TOO_LARGE',
      `${total} tokens do not fit the model's context of ${context}. Shorten the text.`,
    );
  }
}

/** `lengths` has the number of each sequence's new tokens. */
export function stepsFor(
  params: Params,
  config: ModelConfig,
  history: History,
  lengths: readonly number[],
): DecoderStep[] {
  checkLengths(config.context, history, lengths);
  const longest = Math.max(...lengths);
  const lead = leadOf(history);
  const start = history.rows + lead;
  const gaps = history.gaps ?? lengths.map((length) => [start, start + longest - length] as const);

  const rowBits =
    bitsFor(lengths.length) + Math.max(bitsFor(config.width), bitsFor(config.heads) + bitsFor(config.headDim));
  const most = Math.max(1, Math.min(MOST_TOKENS, params.slots / 2 ** rowBits));
  // One tensor holds the products of all queries with all keys.
  const scoresFit = (past: number, tokens: number): boolean =>
    2 ** (rowBits + bitsFor(tokens)) * (past + tokens) <= maxValuesOf(params);
  const ends = lengths.map((length) => (length === lead ? lead : longest));
  const steps: DecoderStep[] = [];
  for (let done = 0; done < longest; done += steps.at(-1)!.tokens) {
    let tokens = done < lead ? 1 : Math.min(most, longest - done);
    while (tokens > 1 && !scoresFit(history.rows + done, tokens)) tokens = 2 ** (bitsFor(tokens) - 1);
    const ending = [...lengths.keys()].filter((sequence) => ends[sequence] === done + tokens);
    steps.push({ past: history.rows + done, tokens, gaps, ending });
  }
  return steps;
}
