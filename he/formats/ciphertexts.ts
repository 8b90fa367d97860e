// Ciphertexts off the device: in memory, and in the compact stored form.
import { z } from 'zod';
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import type { Params } from '../params.js';
import { SEED_BYTES } from '../random.js';
import { packedSize, readPacked, writePacked, writeUniform } from '../ring/limbs.js';
import type { Ring } from '../ring/ring.js';
import { damaged, seal, splitPayload, unseal, type Format } from './container.js';
import { ownerFields, ownerHeader, readOwner, type Owner } from './owner.js';

/** c0 and c1 as packed NTT limbs. A fresh secret-key ciphertext has a 32-byte seed in place of c1. */
export interface PackedCiphertext {
  readonly level: number;
  readonly scale: number;
  readonly c0: Uint8Array;
  readonly c1: Uint8Array;
}

export const MAX_CIPHERTEXTS = 1024;

export const ciphertextList = z
  .array(
    z.object({
      level: z.int().min(0).max(63),
      scale: z
        .number()
        .min(1)
        .max(2 ** 120),
      seeded: z.boolean(),
    }),
  )
  .min(1)
  .max(MAX_CIPHERTEXTS);

type CiphertextList = z.infer<typeof ciphertextList>;

const isSeeded = ({ c1 }: PackedCiphertext): boolean => c1.length === SEED_BYTES;

/** The header entries and payload parts of some ciphertexts, for any container that carries them. */
export function describeCiphertexts(list: readonly PackedCiphertext[]): {
  entries: CiphertextList;
  parts: Uint8Array[];
} {
  return {
    entries: list.map((c) => ({ level: c.level, scale: c.scale, seeded: isSeeded(c) })),
    parts: list.flatMap(({ c0, c1 }) => [c0, c1]),
  };
}

function partSizes(kind: string, params: Params, entries: CiphertextList): number[] {
  return entries.flatMap(({ level, seeded }) => {
    if (level > params.maxLevel) throw damaged(kind, `it has a ciphertext at level ${level}, above ${params.maxLevel}`);
    const size = packedSize(params, { limbs: level + 1, special: 0 });
    return [size, seeded ? SEED_BYTES : size];
  });
}

export function ciphertextBytes(kind: string, params: Params, entries: CiphertextList): number {
  return partSizes(kind, params, entries).reduce((a, b) => a + b, 0);
}

export function sliceCiphertexts(
  kind: string,
  params: Params,
  entries: CiphertextList,
  payload: Uint8Array,
): PackedCiphertext[] {
  const parts = splitPayload(kind, payload, partSizes(kind, params, entries));
  return entries.map(({ level, scale }, i) => ({ level, scale, c0: parts[2 * i], c1: parts[2 * i + 1] }));
}

/** What is known of a ciphertext: that it is a softmax's result, the accuracy that its plan asked for, or its place in a program. */
const note = z.object({
  probabilities: z.boolean().optional(),
  bits: z.number().min(1).max(52).optional(),
  program: z.string().max(40).optional(),
  /** Of a program that got fewer than it was compiled for. */
  rows: z.int().min(1).optional(),
});
export type Note = z.infer<typeof note>;

const header = z.object({
  ...ownerFields,
  ciphertexts: ciphertextList,
  notes: z.array(note).max(MAX_CIPHERTEXTS).optional(),
});
const FORMAT: Format<z.infer<typeof header>> = { kind: 'ciphertext list', version: 1, header };

export function saveCiphertexts(owner: Owner, list: readonly PackedCiphertext[], notes?: Note[]): Uint8Array {
  const { entries, parts } = describeCiphertexts(list);
  return seal(FORMAT, { ...ownerHeader(owner), ciphertexts: entries, notes }, parts);
}

export function loadCiphertexts(bytes: Uint8Array): Owner & { ciphertexts: PackedCiphertext[]; notes?: Note[] } {
  const { header, payload } = unseal(FORMAT, bytes);
  const owner = readOwner(FORMAT.kind, header);
  const ciphertexts = sliceCiphertexts(FORMAT.kind, owner.params, header.ciphertexts, payload);
  return { ...owner, ciphertexts, notes: header.notes };
}

/** Puts ciphertexts of one level and scale on the device, as one stack. */
export function upload(ring: Ring, stack: readonly PackedCiphertext[]): CkksCiphertext {
  const { level, scale } = stack[0];
  if (stack.some((c) => c.level !== level || c.scale !== scale))
    throw new RangeError('A stack has one level and scale.');
  const poly = ring.allocate({ count: stack.length, polys: 2, limbs: level + 1, special: 0 });
  stack.forEach((c, item) => {
    writePacked(ring, poly, c.c0, { item, poly: 0 });
    if (isSeeded(c)) writeUniform(ring, poly, c.c1, 0, { item, poly: 1 });
    else writePacked(ring, poly, c.c1, { item, poly: 1 });
  });
  return { poly, level, scale, count: stack.length };
}

export function download(ring: Ring, { poly, level, scale, count }: CkksCiphertext): PackedCiphertext[] {
  if (poly.polys !== 2) throw new RangeError('Rescale a product before it leaves the device.');
  const basis = { limbs: level + 1, special: 0 };
  return Array.from({ length: count }, (_, item) => {
    const [c0, c1] = [0, 1].map((index) => {
      const bytes = new Uint8Array(packedSize(ring.params, basis));
      readPacked(ring, poly, bytes, { item, poly: index }, basis);
      return bytes;
    });
    return { level, scale, c0, c1 };
  });
}

/** The same ciphertext with both polynomials written out, and checked against their primes. */
export function expand(ring: Ring, ciphertext: PackedCiphertext): PackedCiphertext {
  return ring.scope(() => download(ring, upload(ring, [ciphertext]))[0]);
}
