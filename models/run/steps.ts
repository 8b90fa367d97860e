// Cuts the tokens that a batch of conversations gets into steps.
import type { Params } from '../../he/params.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { bitsFor } from '../../tensor/packing/layout.js';
import type { ModelConfig } from '../files/config.js';
import { MAX_SEQUENCES } from './job.js';
import { positionOf, type Span } from '../blocks/positions.js';

/** The public side of a batch's cache. */
export interface History {
  /** Rows of the cache, those of a prefix included. */
  readonly rows: number;
  /** Absent before the first private token. */
  readonly gaps?: Span['gaps'];
}

export interface TokenStep extends Span {
  /** For each row, each sequence's token. */
  readonly ids: readonly (readonly number[])[];
  /** Of those tokens, each in its own sequence. */
  readonly positions: readonly (readonly number[])[];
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

function checkTokens(
  { vocabulary, context }: ModelConfig,
  { rows, gaps }: History,
  lists: readonly (readonly number[])[],
): void {
  if (lists.length < 1 || lists.length > MAX_SEQUENCES || lists.length !== (gaps?.length ?? lists.length)) {
    throw badArgument('the number of sequences', gaps ? String(gaps.length) : `1 to ${MAX_SEQUENCES}`, lists.length);
  }
  if (lists.some(({ length }) => length === 0 || (gaps && length !== lists[0].length))) {
    throw badArgument('the tokens', 'at least one for each sequence, and after the prompts as many for each', 'others');
  }
  // The message must not show a token.
  if (lists.flat().some((token) => !Number.isInteger(token) || token < 0 || token >= vocabulary)) {
    throw badArgument('each token', `a whole number below the vocabulary's ${vocabulary}`, 'one that is not');
  }
  const total = rows + Math.max(...lists.map(({ length }) => length));
  if (total > context) {
    throw new CiphermaxError(
      'TOO_LARGE',
      `${total} tokens do not fit the model's context of ${context}. Shorten the text.`,
    );
  }
}

export function stepsFor(
  params: Params,
  config: ModelConfig,
  history: History,
  lists: readonly (readonly number[])[],
): TokenStep[] {
  checkTokens(config, history, lists);
  const longest = Math.max(...lists.map(({ length }) => length));
  // Position 0 has ranges of its own, so it is a step of its own, before any gap.
  const lead = history.rows === 0 ? 1 : 0;
  const start = history.rows + lead;
  const gaps = history.gaps ?? lists.map(({ length }) => [start, start + longest - length] as const);
  const filler = fillerToken(config);
  const padded = lists.map((ids) => ids.toSpliced(lead, 0, ...Array<number>(longest - ids.length).fill(filler)));

  const rowBits =
    bitsFor(lists.length) + Math.max(bitsFor(config.width), bitsFor(config.heads) + bitsFor(config.headDim));
  const most = Math.max(1, Math.min(MOST_TOKENS, params.slots / 2 ** rowBits));
  const steps: TokenStep[] = [];
  for (let done = 0; done < longest; done += steps.at(-1)!.tokens) {
    const tokens = done < lead ? 1 : Math.min(most, longest - done);
    const ids = Array.from({ length: tokens }, (_, row) => padded.map((list) => list[done + row]));
    const ending = [...lists.keys()].filter((i) => done + tokens === (lists[i].length === lead ? lead : longest));
    const past = history.rows + done;
    const positions = ids.map((_, row) => gaps.map((gap) => positionOf(past + row, gap)));
    steps.push({ past, tokens, gaps, ids, positions, ending });
  }
  return steps;
}
