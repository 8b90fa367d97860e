import type { Stack } from './evaluator.js';
import type { Poly } from './ring/poly.js';

export interface CkksCiphertext extends Stack {
  /** May hold more primes than the level uses. */
  readonly poly: Poly;
}
