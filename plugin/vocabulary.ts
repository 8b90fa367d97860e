import { CiphermaxError } from '../support/errors.js';

/** What errors and reports call the softmax over the logits. */
export const VOCABULARY_SOFTMAX = 'the vocabulary softmax';

/** A tokenizer may have more tokens than its model has embeddings. The error names no token, since that is private. */
export function checkTokens(ids: readonly number[], vocabulary: number): void {
  if (ids.every((id) => Number.isInteger(id) && id >= 0 && id < vocabulary)) return;
  const cause = `The prompt has a token outside the model's embedding table, which has the ids from 0 to ${vocabulary - 1}`;
  const remedy = 'Leave out tokens that were added to the tokenizer alone, or use the tokenizer of this model.';
  throw new CiphermaxError('BAD_ARGUMENT', `${cause}. ${remedy}`);
}
