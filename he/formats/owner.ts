import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { paramsNamed, type Params } from '../params.js';

/** The parameters and the key set that a stored object belongs to. */
export interface Owner {
  readonly params: Params;
  /** A hash of the secret key, which tells key sets apart and reveals nothing of them. */
  readonly keyFingerprint: string;
}

const fingerprint = z.string().regex(/^[0-9a-f]{16}$/);

export const ownerFields = { params: z.string().max(40), paramsFingerprint: fingerprint, keyFingerprint: fingerprint };

export type OwnerHeader = z.infer<z.ZodObject<typeof ownerFields>>;

export function ownerHeader({ params, keyFingerprint }: Owner): OwnerHeader {
  return { params: params.name, paramsFingerprint: params.fingerprint, keyFingerprint };
}

export function readOwner(kind: string, header: OwnerHeader): Owner {
  const params = paramsNamed(header.params);
  if (params.fingerprint !== header.paramsFingerprint) {
    const message = `This ${kind} was made with other primes than this release's "${params.name}". Upgrade ciphermax.`;
    throw new CiphermaxError('UNKNOWN_VERSION', message);
  }
  return { params, keyFingerprint: header.keyFingerprint };
}

export function checkOwner(kind: string, found: Owner, expected: Owner): void {
  if (found.params.fingerprint === expected.params.fingerprint && found.keyFingerprint === expected.keyFingerprint)
    return;
  const describe = ({ params, keyFingerprint }: Owner): string => `${keyFingerprint} (${params.name})`;
  throw new CiphermaxError(
    'WRONG_KEY',
    `This ${kind} belongs to the key set ${describe(found)}, but the keys in use are ${describe(expected)}. ` +
      'Use the key folder and the parameters that it was made with.',
  );
}
