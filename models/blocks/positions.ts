// The rotary angles and the mask of one step. They follow from lengths alone, which are public.
import { tabulate } from '../../tensor/constant.js';
import type { ModelConfig } from '../files/config.js';
import type { Positions } from '../families/llama.js';

/** One step: `tokens` new rows of the cache after `past` rows, for each sequence of a batch. */
export interface Span {
  readonly past: number;
  readonly tokens: number;
  /**
   * For each sequence, the rows of the cache that hold none of its tokens, as [first, end]. Shorter prompts of a batch
   * have such a gap, so that all end together. The rows are filled with a public token, and only they see themselves.
   */
  readonly gaps: readonly (readonly [number, number])[];
}

export const NO_GAP = [[0, 0]] as const;

/** The position, in its own sequence, of the token in a row of the cache. */
export function positionOf(row: number, [first, end]: readonly [number, number]): number {
  return row < first ? row : Math.max(first, row - (end - first));
}

export function positionsOf(
  { ropeFrequencies, slidingWindow = Infinity }: ModelConfig,
  { past, tokens, gaps }: Span,
): Positions {
  const inGap = (row: number, sequence: number): boolean => row >= gaps[sequence][0] && row < gaps[sequence][1];
  const angle = (token: number, sequence: number, _: number, i: number): number =>
    positionOf(past + token, gaps[sequence]) * ropeFrequencies[i];
  const sees = (token: number, sequence: number, _: number, row: number): number => {
    const own = past + token;
    const near = positionOf(own, gaps[sequence]) - positionOf(row, gaps[sequence]) < slidingWindow;
    return Number(row === own || (row < own && near && !inGap(row, sequence)));
  };
  return {
    angles: tabulate([tokens, gaps.length, 1, ropeFrequencies.length], angle),
    mask: tabulate([tokens, gaps.length, 1, past + tokens], sees),
  };
}
