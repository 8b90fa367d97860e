// The key holder's side of a step's input: private tokens become encrypted embeddings.
import type { Target } from '../../he/evaluator.js';
import { badArgument } from '../../support/errors.js';
import { ciphertextsOf, logSlotsOf, pack } from '../../tensor/packing/layout.js';
import { positionOf, type Span } from '../blocks/positions.js';
import type { StagePlan } from '../compile/stage-plan.js';
import type { ModelConfig } from '../files/config.js';
import type { Cipher } from './cipher.js';
import type { ClientModel } from './conversation.js';
import { fillerToken, type History, leadOf } from './steps.js';

/** For each sequence of a batch, the tokens that it gets in one call. */
export type TokenLists = readonly (readonly number[])[];

export function checkTokenIds({ vocabulary }: ModelConfig, tokens: readonly number[]): void {
  if (tokens.every((token) => Number.isInteger(token) && token >= 0 && token < vocabulary)) return;
  // The message must not show a token.
  throw badArgument('each token', `a whole number below the vocabulary's ${vocabulary}`, 'one that is not');
}

/** The result encrypts the input of any step of the call that appends `lists` to `history`. */
export function embeddingEncryptor<C extends Target>(
  cipher: Cipher<C>,
  { config, embedding }: Pick<ClientModel, 'config' | 'embedding'>,
  history: History,
  lists: TokenLists,
): (step: Span & { readonly stages: readonly Pick<StagePlan, 'input'>[] }) => C[] {
  const { width } = config;
  const logSlots = logSlotsOf(cipher.params);
  const longest = Math.max(...lists.map(({ length }) => length));
  const gapFor = (ids: readonly number[]): number[] => Array<number>(longest - ids.length).fill(fillerToken(config));
  const padded = lists.map((ids) => ids.toSpliced(leadOf(history), 0, ...gapFor(ids)));

  return ({ past, tokens, gaps, stages: [{ input }] }) => {
    const rows: Float32Array[] = [];
    for (let row = past; row < past + tokens; row++) {
      rows.push(...padded.map((ids, sequence) => embedding(ids[row - history.rows], positionOf(row, gaps[sequence]))));
    }
    const value = (element: number): number => rows[Math.floor(element / width)][element % width];
    return ciphertextsOf(logSlots, input.layout).map((number) =>
      cipher.encrypt(pack(logSlots, input.layout, number, value), input),
    );
  };
}
