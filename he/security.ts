// What 128 bits of classical security allow. docs/security.md has the sources.
import { CiphermaxError } from '../support/errors.js';

export const SECURITY_BITS = 128;

/** The one ring that is vouched for. */
const LOG_DEGREE = 16;

/** The largest modulus under each secret, special primes included: uniform ternary, and ternary of weight 32. */
const MODULUS_BITS = { dense: 1747, sparse: 121 };

interface NamedRing {
  readonly name: string;
  readonly insecure: boolean;
  readonly logDegree: number;
}

/** Of anything that is encrypted under this secret, modulo these primes. */
export function checkSecurity(ring: NamedRing, secret: keyof typeof MODULUS_BITS, primes: readonly bigint[]): void {
  const bits = primes.reduce((product, prime) => product * prime).toString(2).length;
  if (ring.insecure || (ring.logDegree === LOG_DEGREE && bits <= MODULUS_BITS[secret])) return;
  throw new CiphermaxError(
    'INSECURE_PARAMETERS',
    `The parameters "${ring.name}" have N = 2^${ring.logDegree} and a modulus of ${bits} bits under the ${secret} ` +
      `secret, but ${SECURITY_BITS}-bit security is vouched for only at N = 2^${LOG_DEGREE} with at most ` +
      `${MODULUS_BITS[secret]} bits. Take fewer or smaller primes, or start the name with "insecure".`,
  );
}
