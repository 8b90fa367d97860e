import { CiphermaxError } from '../../support/errors.js';
import type { SplitModel } from './load.js';

export function checkGenerationLength(prompt: number, added: number, limit: number, { model }: SplitModel): void {
  if (prompt === 0) throw new CiphermaxError('BAD_ARGUMENT', 'The prompt is empty, and this model needs one.');
  if ((model.config.is_encoder_decoder ? Math.max(prompt, added) : prompt + added) <= limit) return;
  throw new CiphermaxError(
    'TOO_LARGE',
    `A prompt of ${prompt} tokens and ${added} new ones do not fit the model's context of ${limit}. ` +
      'Shorten the prompt or lower --max-new-tokens.',
  );
}

/** An encoder runs once. The decoder's layers and the vocabulary softmax run for each token. */
export function countCalls({ sessions, model }: SplitModel, steps: number): number {
  const layers = [...sessions.values()].reduce((sum, { split }) => sum + split.layers, 0);
  const encoder = model.config.is_encoder_decoder ? sessions.get('model')!.split.layers : 0;
  return encoder + steps * (layers - encoder + 1);
}
