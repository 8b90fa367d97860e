// What a job and its result say of ciphertexts that stay on a card. The client chooses their ids and offers the worker to
// keep them. The worker keeps those that it has room for, and a CPU keeps none.
import { z } from 'zod';
import type { Target } from '../he/evaluator.js';
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';

/** A model's whole cache, at thousands of tokens. */
const MAX_RESIDENTS = 2 ** 14;

const ids = z.array(z.uuid()).max(MAX_RESIDENTS);
/** For each ciphertext. One that is null only travels in the envelope. */
const entries = z.array(z.object({ id: z.uuid(), travels: z.boolean() }).nullable()).max(MAX_RESIDENTS);

export const residencySchema = z.object({
  /** The card must have those that do not travel, and may keep the others. */
  inputs: entries,
  /** One that the card does not keep travels in any case. */
  results: entries,
  /** Inputs that only a fork of the conversation would need again. */
  spent: ids,
});

export type Residency = z.infer<typeof residencySchema>;
export type ResidencyEntry = Residency['inputs'][number];

/** What a worker has kept of a job. */
export const keptSchema = z.object({ keeper: z.uuid(), ids });

export type Kept = z.infer<typeof keptSchema>;

/** The worker lacks an input: its card has failed or made room since, or it is not the one that kept it. */
export class ResidentLost extends Error {}

export function resultTravels(entry: ResidencyEntry | undefined, kept: ReadonlySet<string>): boolean {
  return !entry || entry.travels || !kept.has(entry.id);
}

/** What stands for a ciphertext that is elsewhere. */
export function stubOf({ level, scale }: Target): PackedCiphertext {
  return { level, scale, c0: new Uint8Array(0), c1: new Uint8Array(0) };
}

export const isStub = ({ c0 }: Target & Partial<PackedCiphertext>): boolean => c0?.length === 0;
