// The key holder's side of a run: texts become encrypted embeddings and masks, and its result becomes their rows.
import type { Target } from '../../../he/evaluator.js';
import { keyAt } from '../../../tensor/circuit/diagonals.js';
import { ciphertextsOf, logSlotsOf, pack } from '../../../tensor/packing/layout.js';
import { asEncoder } from '../../blocks/encoder.js';
import { embedText, logShare, paddingValue } from '../../compile/encoder-pass.js';
import type { Cipher } from '../cipher.js';
import type { ClientModel } from '../conversation.js';
import type { RunInput, RunPlan } from './driver.js';
import type { EncoderText } from './encoder.js';

/** The ciphertexts of the plan's inputs, in order. Sequences that no text needs repeat one. */
export function encryptRun<C extends Target>(
  cipher: Cipher<C>,
  { config, embedding }: Pick<ClientModel, 'config' | 'embedding'>,
  inputs: RunPlan['inputs'],
  texts: readonly EncoderText[],
): C[] {
  const logSlots = logSlotsOf(cipher.params);
  const [state, mask, shares] = inputs;
  const [tokens, sequences, width] = state.layout.shape;
  const places = mask.layout.shape[2];
  const maskValue = (key: number, length: number): number =>
    asEncoder(config).relativePositions ? paddingValue(false, key, length) : logShare(key, length, tokens);
  const embedded = texts.map((text) => embedText(asEncoder(config), embedding, text, tokens).data);
  const encrypt = (input: RunInput, value: (text: number, token: number, index: number) => number): C[] => {
    const each = input.layout.shape[2];
    const valueAt = (element: number): number => {
      const row = Math.floor(element / each);
      return value((row % sequences) % texts.length, Math.floor(row / sequences), element % each);
    };
    return ciphertextsOf(logSlots, input.layout).map((number) =>
      cipher.encrypt(pack(logSlots, input.layout, number, valueAt), input),
    );
  };
  return [
    ...encrypt(state, (text, token, channel) => embedded[text][token * width + channel]),
    ...encrypt(mask, (text, token, place) => maskValue(keyAt(tokens, places, token, place), texts[text].ids.length)),
    ...(shares ? encrypt(shares, (text, token) => paddingValue(true, token, texts[text].ids.length)) : []),
  ];
}

/** Each text's rows, without those of its padding, from a result of [rows, sequences, width]. */
export function rowsOfTexts(
  values: Float32Array,
  [rows, sequences, width]: readonly number[],
  texts: readonly EncoderText[],
): Float32Array[] {
  return texts.map(({ ids }, sequence) => {
    const own = new Float32Array(Math.min(rows, ids.length) * width);
    for (let row = 0; row * width < own.length; row++) {
      const start = (row * sequences + sequence) * width;
      own.set(values.subarray(start, start + width), row * width);
    }
    return own;
  });
}
