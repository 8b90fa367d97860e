// From a result's ciphertexts to a program's outputs, unless an alarm rings or the result is damaged.
import type { Target } from '../../he/evaluator.js';
import { badResult } from '../../he/keys/decrypt.js';
import type { Params } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { alarmsOf } from '../circuit/alarms.js';
import type { TensorCircuit } from '../circuit/step.js';
import { firstRinging, isNoise, type Ringing, type Sealed } from '../circuit/verdict.js';
import type { FloatTensor } from '../floats.js';
import { ciphertextsOf, logSlotsOf, unpack, type Layout } from '../packing/layout.js';
import { showInterval } from '../ranges.js';

/** A circuit, with the caller's view of each output. */
export interface Wired {
  readonly params: Params;
  readonly circuit: TensorCircuit;
  readonly outputs: readonly { readonly layout: Layout }[];
}

/** An output beyond its range is still right, until it wraps around the two primes of level 1, at 2^98. */
export const OUTPUT_LEVEL = 1;
/** What wrapped is below this, times its scale, only once in 2^41 times. */
const MAX_SCALED = 2 ** 56;
const MAX_EXCESS = 2 ** 16;

const limitOf = ({ scale }: Target, bound: number): number => Math.min(MAX_EXCESS * bound, MAX_SCALED / scale);
const isWithin = (slots: Float64Array, limit: number): boolean => slots.every((value) => Math.abs(value) <= limit);

const WIDEN = 'Compile with public samples that cover such inputs, or declare a wider range in `ranges`.';
const TELL_APART =
  'Damage on the worker looks the same: if `program.simulate` takes these inputs, check the worker with `ciphermax doctor`.';

function outOfRange({ steps }: TensorCircuit, label: string, remedy = WIDEN): CiphermaxError {
  const fit = steps.find((step) => step.label === label && step.kind === 'polynomial');
  const source = fit && steps[fit.inputs[0]].label;
  const takes =
    fit?.kind === 'polynomial' && source !== label
      ? ` It takes values of ${source} in ${showInterval(fit.interval)}.`
      : '';
  return new CiphermaxError(
    'OUT_OF_RANGE',
    `A value left its range in ${label}, so there is no result.${takes} ${remedy}`,
  );
}

function refusal(circuit: TensorCircuit, label: string, cause: Ringing['cause']): CiphermaxError {
  if (cause === 'damage') return badResult(`The alarm of ${label} is damaged: it holds nothing but noise.`);
  return outOfRange(circuit, label, cause === 'either' ? `${WIDEN} ${TELL_APART}` : WIDEN);
}

/** Unrounded. The last of the results are the alarms, which `labels` names. */
export function decodeOutputs(
  { params, circuit, outputs }: Wired,
  results: readonly Sealed[],
  labels: readonly string[] = alarmsOf(logSlotsOf(params), circuit),
): FloatTensor[] {
  const logSlots = logSlotsOf(params);
  const unread = [...results];
  const parts = outputs.map(({ layout }, i) => {
    const { label, bound } = circuit.steps[circuit.outputs[i].step];
    return { label, bound, layout, ciphertexts: unread.splice(0, ciphertextsOf(logSlots, layout).length) };
  });
  const resultIsSound = (): boolean =>
    parts.every(({ bound, ciphertexts }) => ciphertexts.every((c) => isWithin(c.slots(), bound)));
  const ringing = firstRinging(params, unread, resultIsSound);
  if (ringing) throw refusal(circuit, labels[ringing.index], ringing.cause);

  return parts.map(({ label, bound, layout, ciphertexts }) => {
    const slots = ciphertexts.map((result) => {
      const values = result.slots();
      if (isWithin(values, limitOf(result, bound))) return values;
      if (values.some(Number.isNaN) || !isNoise(params, result)) throw outOfRange(circuit, label);
      const remedy = 'If `program.simulate` takes these inputs, check the worker with `ciphermax doctor`.';
      throw badResult(`The result of ${label} holds nothing but noise.`, remedy);
    });
    return { shape: layout.shape, data: unpack(logSlots, layout, slots) };
  });
}
