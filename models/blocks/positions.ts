// Where the tokens of one step stand, and what they see. It follows from lengths alone, which are public.
import type { Variable } from '../../he/linear/plain-tensor.js';
import { tabulate, varyingConstant, type Constant } from '../../tensor/constant.js';

/** One step: `tokens` new rows of the cache after `past` rows, for each sequence of a batch. */
export interface Span {
  readonly past: number;
  readonly tokens: number;
  /**
   * For each sequence, the rows of the cache that hold none of its tokens, as [first, end]. Shorter prompts of a batch
   * have such a gap, so that all end together. The rows are filled with a public token, and only they see themselves.
   */
  readonly gaps: readonly (readonly [number, number])[];
  /** Where one circuit serves several steps: the one that runs, with as many tokens and no more rows. */
  readonly running?: Variable<Span>;
}

/** A table of this step, or of whichever runs in its place. */
export function tableFor(span: Span, table: (running: Span) => Constant): Constant {
  const own = table(span);
  return span.running ? varyingConstant(span.running, own.shape, table) : own;
}

export const NO_GAP = [[0, 0]] as const;

/** The position, in its own sequence, of the token in a row of the cache. */
export function positionOf(row: number, [first, end]: readonly [number, number]): number {
  return row < first ? row : Math.max(first, row - (end - first));
}

/** As [tokens, sequences, 1, rows]. A token attends to `window` positions at most, its own among them. */
export function attentionMaskOf(span: Span, causal: boolean, window = Infinity): Constant {
  return tableFor(span, (running) => maskOver(span.past + span.tokens, running, causal, window));
}

function maskOver(rows: number, { past, tokens, gaps }: Span, causal: boolean, window: number): Constant {
  const sees = (token: number, sequence: number, _: number, row: number): number => {
    const own = past + token;
    const gap = gaps[sequence];
    const empty = (row >= gap[0] && row < gap[1]) || row >= past + tokens;
    const near = Math.abs(positionOf(own, gap) - positionOf(row, gap)) < window;
    return Number(row === own || ((row < own || !causal) && near && !empty));
  };
  return tabulate([tokens, gaps.length, 1, rows], sees);
}
