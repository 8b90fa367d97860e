// Deals texts out to runs. The texts of a run share ciphertexts, and all that a worker learns of them is the run's size.
import type { Params } from '../../../he/params.js';
import { badArgument, CiphermaxError } from '../../../support/errors.js';
import { bitsFor } from '../../../tensor/packing/layout.js';
import type { ModelConfig } from '../../files/config.js';

/** Both are powers of two. */
export interface RunSize {
  readonly tokens: number;
  readonly sequences: number;
}

export interface Run extends RunSize {
  /** The places of its texts in the caller's list. They may be fewer than its sequences. */
  readonly texts: readonly number[];
}

/** Shorter texts would be no faster, and would show their length. */
const FEWEST_TOKENS = 16;
/** With so many rows every bootstrap is full, so more would only take memory. */
const MOST_ROWS = 1024;
/** A softmax holds several values of as many ciphertexts. */
const MOST_SCORE_CIPHERTEXTS = 64;
/** Up to here a run's time is mostly that of bootstraps which a half as large would need too. */
const FEW_ROWS = 128;
/** A larger run with no more than this share of its sequences in use gives way to two smaller ones. */
const LEAST_FILLED = 5 / 8;

const powerOfTwoFor = (count: number): number => 2 ** bitsFor(count);

export const paddedLength = (length: number): number => Math.max(FEWEST_TOKENS, powerOfTwoFor(length));

/** The most texts of this length that share a run. */
export function textsPerRun({ slots }: Params, { heads }: ModelConfig, length: number): number {
  const tokens = paddedLength(length);
  const rowsOfScores = slots / powerOfTwoFor(heads);
  const rows = Math.min(MOST_ROWS, rowsOfScores, (MOST_SCORE_CIPHERTEXTS * rowsOfScores) / tokens);
  return Math.max(1, rows / tokens);
}

export function runsFor(params: Params, config: ModelConfig, lengths: readonly number[]): Run[] {
  const runs: Run[] = [];
  for (const tokens of new Set(lengths.map(paddedLength))) {
    const waiting = [...lengths.keys()].filter((text) => paddedLength(lengths[text]) === tokens);
    while (waiting.length > 0) {
      const enough = Math.min(textsPerRun(params, config, tokens), powerOfTwoFor(waiting.length));
      const wasteful = waiting.length <= LEAST_FILLED * enough && enough * tokens > FEW_ROWS;
      const sequences = wasteful ? enough / 2 : enough;
      runs.push({ tokens, sequences, texts: waiting.splice(0, sequences) });
    }
  }
  return runs;
}

/** Refuses a size that `runsFor` would not give, since a circuit's tables grow with it. */
export function checkRunSize(params: Params, config: ModelConfig, context: number, size: RunSize): void {
  const { tokens, sequences } = size;
  if (tokens > paddedLength(context)) {
    const cause = `${tokens} tokens do not fit the context of ${context} that this model takes`;
    throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten the text.`);
  }
  if (tokens !== paddedLength(tokens))
    throw badArgument("a run's tokens", `a power of two from ${FEWEST_TOKENS} on`, tokens);
  const most = textsPerRun(params, config, tokens);
  if (sequences > most || sequences !== powerOfTwoFor(sequences)) {
    throw badArgument("a run's sequences", `a power of two up to ${most}`, sequences);
  }
}
