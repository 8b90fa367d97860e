// The client's side of jobs/residency.ts. A card keeps a conversation's cache, and the stream between the jobs of a
// step. The driver then holds stubs in their place, or after a checkpoint the ciphertexts themselves.
import { randomUUID } from 'node:crypto';
import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';
import { isStub, type Kept, type Residency, type ResidencyEntry, resultTravels } from '../../jobs/residency.js';
import { CiphermaxError } from '../../support/errors.js';

/** How often one call makes a lost cache again. */
const MAX_LOSSES = 4;

/** What later jobs will make of a job's ciphertexts. */
export interface Reuse {
  /** For each input, whether they read it too. */
  readonly inputs: readonly boolean[];
  /** For each result, whether only they read it. */
  readonly results: readonly boolean[];
  /** The client should have these results too, so that another worker could go on from them. */
  readonly checkpoint: boolean;
}

export interface CardPlace {
  readonly keeper: string;
  readonly id: string;
}

const places = new WeakMap<PackedCiphertext, CardPlace>();

export const placeOf = (ciphertext: PackedCiphertext): CardPlace | undefined => places.get(ciphertext);

export function placed(ciphertext: PackedCiphertext, place: CardPlace): PackedCiphertext {
  places.set(ciphertext, place);
  return ciphertext;
}

/** Those that can will travel with their next job. */
export function forgetPlaces(ciphertexts: readonly PackedCiphertext[]): void {
  for (const ciphertext of ciphertexts) if (!isStub(ciphertext)) places.delete(ciphertext);
}

export function checkLosses(count: number): void {
  if (count <= MAX_LOSSES) return;
  const cause = `Cards lost this conversation's cache ${count} times in one call`;
  throw new CiphermaxError('DEVICE_FAILED', `${cause}. Check the workers' logs, and run \`ciphermax doctor\` there.`);
}

export function residencyFor(inputs: readonly PackedCiphertext[], reuse: Reuse): Residency {
  const offer = (travels: boolean): ResidencyEntry => ({ id: randomUUID(), travels });
  const entryOf = (input: PackedCiphertext, i: number): ResidencyEntry => {
    const place = placeOf(input);
    if (place) return { id: place.id, travels: false };
    return reuse.inputs[i] ? offer(true) : null;
  };
  return {
    inputs: inputs.map(entryOf),
    results: reuse.results.map((reused) => (reused ? offer(reuse.checkpoint) : null)),
    spent: inputs.flatMap((input, i) => (reuse.inputs[i] ? [] : (placeOf(input)?.id ?? []))),
  };
}

/** Notes where the inputs and results now are. `stubs` stand for the results that have not arrived. */
export function placeResults(
  residency: Residency,
  { inputs, stubs }: Record<'inputs' | 'stubs', readonly PackedCiphertext[]>,
  arrived: readonly PackedCiphertext[],
  kept?: Kept,
): PackedCiphertext[] {
  const ids = new Set(kept?.ids);
  const note = (ciphertext: PackedCiphertext, entry: ResidencyEntry): PackedCiphertext =>
    entry && ids.has(entry.id) ? placed(ciphertext, { keeper: kept!.keeper, id: entry.id }) : ciphertext;
  inputs.forEach((input, i) => note(input, residency.inputs[i]));
  const unread = [...arrived];
  return residency.results.map((entry, i) => note(resultTravels(entry, ids) ? unread.shift()! : stubs[i], entry));
}
