import type { Ciphertext } from './evaluator.js';
import type { Poly } from './ring/poly.js';

export interface CkksCiphertext extends Ciphertext {
  /** May hold more primes than the level uses. */
  readonly poly: Poly;
}
