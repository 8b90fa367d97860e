import type { CkksCiphertext } from '../ckks-ciphertext.js';
import type { Poly } from '../ring/poly.js';

/** The two linear steps of a bootstrap, in which the methods differ. */
export interface Transforms {
  /** Down to level 0, with the real part of each slot, times q0, as a coefficient. */
  toCoefficients(c: CkksCiphertext, slots: number): Poly;
  /**
   * From level 0 under the sparse secret to `top` under the main one, and on down the FFT's levels. Each slot then has
   * its coefficient over q0, times SINE_GAIN.
   */
  toSlots(sparse: Poly, slots: number, top: number, sharesKeys: boolean): CkksCiphertext;
}
