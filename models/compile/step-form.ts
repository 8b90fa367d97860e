// Further tokens share their circuits. A circuit is that of the last token in a run of rows, for which the softmax has as
// many places and the cache as many ciphertexts. Which of those rows a token takes is data: a mask, and RoPE's angles.
import type { Params } from '../../he/params.js';
import { LEAST_PLACE_BITS } from '../../tensor/lowering/attention.js';
import { bitsFor, cacheLayout, logSlotsOf } from '../../tensor/packing/layout.js';
import type { Span } from '../blocks/positions.js';
import type { ModelConfig } from '../files/config.js';

export interface StepForm {
  /** Steps of one name have the same circuits. */
  readonly name: string;
  /** The rows that a token may take, which lie in the cache's last ciphertext. */
  readonly first: number;
  readonly end: number;
  /** This step's token is the first in that ciphertext, so the circuit takes one more than the cache has. */
  readonly opens: boolean;
}

/** Undefined for a piece of a prompt, for position 0, and right after a public prefix. Each has a circuit of its own. */
export function formOf(
  params: Params,
  { heads, headDim }: ModelConfig,
  { past, tokens, gaps }: Span,
  afterPrefix: boolean,
): StepForm | undefined {
  if (tokens > 1 || past === 0 || afterPrefix) return undefined;
  const logSlots = logSlotsOf(params);
  const [rowBits] = cacheLayout(logSlots, [1, gaps.length, heads, headDim]).bits;
  const rowsEach = 2 ** rowBits.length;
  const first = past - (past % rowsEach);
  const end = Math.min(first + rowsEach, 2 ** Math.max(LEAST_PLACE_BITS, bitsFor(past + 1)));
  return { name: `${gaps.length} sequences of ${end} rows`, first, end, opens: past === first && rowsEach > 1 };
}
