// An outline is a stored job or result with a digest in the place of each ciphertext. With the ciphertexts put back it
// is the same bytes again, so whoever has one of them already need not be sent it.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { MAX_CIPHERTEXTS, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import { CHECKSUM_BYTES, seal, unseal, type Format } from '../he/formats/container.js';
import type { Envelope } from './envelope.js';

const reference = z.object({ digest: z.string().regex(/^[0-9a-f]{64}$/), bytes: z.int().positive() });
const header = z.object({ ciphertexts: z.array(reference).max(MAX_CIPHERTEXTS) });
const OUTLINE: Format<z.infer<typeof header>> = { kind: 'outline', version: 1, header };

export type CiphertextReference = z.infer<typeof reference>;

export interface EnvelopeOutline {
  readonly ciphertexts: readonly CiphertextReference[];
  /** The length of the whole. */
  readonly bytes: number;
  /** Takes the bytes of each ciphertext. The result owns its whole ArrayBuffer. */
  fill(ciphertexts: readonly Uint8Array[]): Uint8Array;
}

/** The SHA-256 of a ciphertext's two polynomials, in hex. */
export function digestOfParts(...parts: readonly Uint8Array[]): string {
  return parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest('hex');
}

const digests = new WeakMap<PackedCiphertext, string>();

export function ciphertextDigest(ciphertext: PackedCiphertext): string {
  if (!digests.has(ciphertext)) digests.set(ciphertext, digestOfParts(ciphertext.c0, ciphertext.c1));
  return digests.get(ciphertext)!;
}

/** `open` is `openJob` or `openResult`. The ciphertexts are views of `stored`, by their digests. */
export function takeApart(
  stored: Uint8Array,
  open: (stored: Uint8Array) => Envelope,
): { outline: Uint8Array; ciphertexts: Map<string, Uint8Array> } {
  const sizes = open(stored).ciphertexts.map(({ c0, c1 }) => c0.length + c1.length);
  // They end the payload, and only the checksum follows them.
  const start = stored.length - CHECKSUM_BYTES - sizes.reduce((a, b) => a + b, 0);
  let end = start;
  const parts = sizes.map((size) => stored.subarray(end, (end += size)));
  const references = parts.map((part) => ({ digest: digestOfParts(part), bytes: part.length }));
  return {
    outline: seal(OUTLINE, { ciphertexts: references }, [stored.subarray(0, start), stored.subarray(end)]),
    ciphertexts: new Map(references.map(({ digest }, i) => [digest, parts[i]])),
  };
}

export function openOutline(stored: Uint8Array): EnvelopeOutline {
  const { header, payload } = unseal(OUTLINE, stored);
  const bytes = header.ciphertexts.reduce((total, ciphertext) => total + ciphertext.bytes, payload.length);
  return {
    ciphertexts: header.ciphertexts,
    bytes,
    fill(ciphertexts) {
      const whole = new Uint8Array(bytes);
      let end = 0;
      for (const part of [payload.subarray(0, -CHECKSUM_BYTES), ...ciphertexts, payload.subarray(-CHECKSUM_BYTES)]) {
        whole.set(part, end);
        end += part.length;
      }
      return whole;
    },
  };
}
