// The key holder's check of a step's result. Logits leave this file only if every alarm is silent.
import type { Target } from '../../he/evaluator.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import { CiphermaxError } from '../../support/errors.js';
import { rings } from '../../tensor/circuit/alarm.js';
import { logSlotsOf, unpack } from '../../tensor/packing/layout.js';
import type { ModelConfig } from '../files/config.js';
import type { Cipher } from './cipher.js';
import type { StepOutput } from './driver.js';

/** Far above a logit's last noise, and far below what moves a token's probability. */
const LOGIT_GRID = 2 ** -10;

/** The logits of each sequence's last token. */
export function readLogits<C extends Target>(
  cipher: Cipher<C>,
  { layers, vocabulary }: ModelConfig,
  outputs: readonly StepOutput<C>[],
): Float32Array[] {
  const logits: Float32Array[] = [];
  for (const { stages, head } of outputs) {
    checkAlarms(cipher, layers, stages);
    if (!head) continue;
    const all = decryptLogits(cipher, head);
    for (const sequence of head.ending)
      logits[sequence] = all.slice(sequence * vocabulary, (sequence + 1) * vocabulary);
  }
  return logits;
}

function checkAlarms<C extends Target>(cipher: Cipher<C>, layers: number, stages: StepOutput<C>['stages']): void {
  const stage = stages.findIndex(({ alarms }) => alarms.some((alarm) => rings(cipher.decrypt(alarm))));
  if (stage < 0) return;
  const place = stage < layers ? `layer ${stage + 1} of ${layers}` : 'the output head';
  const remedy = 'Calibrate on more text, which may be public, with `ciphermax compile TEXT_FILE --built-in`.';
  throw new CiphermaxError(
    'OUT_OF_RANGE',
    `A value left its calibrated range in ${place}, so there is no token. ${remedy}`,
  );
}

function decryptLogits<C extends Target>(
  cipher: Cipher<C>,
  { layout, scale, ciphertexts }: NonNullable<StepOutput<C>['head']>,
): Float32Array {
  const { params } = cipher;
  const slots = ciphertexts.map((ciphertext) => cipher.decrypt(ciphertext));
  const logits = unpack(logSlotsOf(params), layout, slots);
  return Float32Array.from(roundToGrid(logits, Math.max(LOGIT_GRID, gridStep(params, scale))));
}
