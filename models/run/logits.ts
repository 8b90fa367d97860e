// The key holder's check of a call's result. Logits leave this file only if every alarm is silent and nothing is damaged.
import type { Target } from '../../he/evaluator.js';
import { gridStep, roundToGrid } from '../../he/grid.js';
import { badResult, looksUniform } from '../../he/keys/decrypt.js';
import { CiphermaxError } from '../../support/errors.js';
import { NOMINAL } from '../../tensor/circuit/step.js';
import { firstRinging } from '../../tensor/circuit/verdict.js';
import { logSlotsOf, unpack } from '../../tensor/packing/layout.js';
import type { ModelConfig } from '../files/config.js';
import type { Cipher } from './cipher.js';
import type { StepOutput } from './driver.js';

/** Far above a logit's last noise, and far below what moves a token's probability. */
const LOGIT_GRID = 2 ** -10;

const CALIBRATE = 'Calibrate on more text, which may be public, with `ciphermax compile TEXT_FILE --built-in`.';
const TELL_APART =
  'Damage on the worker looks the same, so try it with --simulate first. If that passes, check the worker with ' +
  '`ciphermax doctor`. If not:';

/** For messages. */
type Wanted = 'token' | 'result';
type Head<C> = NonNullable<StepOutput<C>['head']>;

/** The logits of each sequence's last token. */
export function readLogits<C extends Target>(
  cipher: Cipher<C>,
  { layers, vocabulary }: ModelConfig,
  outputs: readonly StepOutput<C>[],
): Float32Array[] {
  const logits: Float32Array[] = [];
  for (const output of outputs) {
    checkAlarms(cipher, layers, output, 'token');
    if (!output.head) continue;
    const all = decryptHead(cipher, output.head, 'token');
    for (const sequence of output.head.ending)
      logits[sequence] = all.slice(sequence * vocabulary, (sequence + 1) * vocabulary);
  }
  return logits;
}

/** All of an encoder's output, in the order of its shape. */
export function readResult<C extends Target>(
  cipher: Cipher<C>,
  { layers }: ModelConfig,
  output: StepOutput<C>,
): Float32Array {
  checkAlarms(cipher, layers, output, 'result');
  return decryptHead(cipher, output.head!, 'result');
}

function isWithinBound<C extends Target>(cipher: Cipher<C>, { ciphertexts, scale }: Head<C>): boolean {
  return ciphertexts.every((c) => cipher.decrypt(c).every((value) => Math.abs(value) * scale <= NOMINAL));
}

function checkAlarms<C extends Target>(
  cipher: Cipher<C>,
  layers: number,
  { stages, head }: StepOutput<C>,
  what: Wanted,
): void {
  const alarms = stages.flatMap(({ alarms }, stage) =>
    alarms.map((c) => ({ level: c.level, scale: c.scale, slots: () => cipher.decrypt(c), stage })),
  );
  // A step without a head drops its last layer's result.
  const resultIsSound = (index: number): boolean =>
    head ? isWithinBound(cipher, head) : alarms[index].stage < stages.length - 1;
  const ringing = firstRinging(cipher.params, alarms, resultIsSound);
  if (!ringing) return;

  const { stage } = alarms[ringing.index];
  const place = stage < layers ? `layer ${stage + 1} of ${layers}` : 'the output head';
  if (ringing.cause === 'damage') throw badResult(`An alarm of ${place} is damaged, so there is no ${what}.`);
  if (!stages[stage].given.every(cipher.isIntact)) {
    throw badResult(`What an earlier job handed to ${place} is damaged, so there is no ${what}.`);
  }
  const remedy = ringing.cause === 'either' && !cipher.simulated ? `${TELL_APART} ${CALIBRATE}` : CALIBRATE;
  throw new CiphermaxError(
    'OUT_OF_RANGE',
    `A value left its calibrated range in ${place}, so there is no ${what}. ${remedy}`,
  );
}

export function decryptHead<C extends Target>(cipher: Cipher<C>, head: Head<C>, what: Wanted): Float32Array {
  const { params } = cipher;
  const slots = head.ciphertexts.map((ciphertext) => cipher.decrypt(ciphertext));
  // The last norm bounds the logits, and its alarm was silent, so they cannot have overflowed.
  if (slots.some((values) => looksUniform(params, head, values))) {
    throw badResult(
      `The ${what === 'token' ? 'logits' : 'outputs'} are damaged: they hold nothing but noise, so there is no ${what}.`,
    );
  }
  const logits = unpack(logSlotsOf(params), head.layout, slots);
  return Float32Array.from(roundToGrid(logits, Math.max(LOGIT_GRID, gridStep(params, head.scale))));
}
