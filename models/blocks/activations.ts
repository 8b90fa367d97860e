// Most of an activation's values are below 1 however wide its range is, so its error is absolute.
import type { SmoothFunction } from '../../tensor/primitives.js';

export type Activation = SmoothFunction & { readonly name: string };

export const SILU: Activation = { name: 'silu', absolute: true, f: (x) => x / (1 + Math.exp(-x)) };

/** x · Φ(x), by the series Φ(x) = 1/2 + φ(x) · (x + x³/3 + x⁵/15 + …). Beyond ±8, Φ is within 10^-15 of 0 or 1. */
function gelu(x: number): number {
  if (!(Math.abs(x) <= 8)) return Math.max(x, 0);
  let sum = 0;
  for (let term = x, n = 3; sum + term !== sum; term *= (x * x) / n, n += 2) sum += term;
  return x * (0.5 + (sum * Math.exp((-x * x) / 2)) / Math.sqrt(2 * Math.PI));
}

export const GELU: Activation = { name: 'gelu', absolute: true, f: gelu };

export const TANH: Activation = { name: 'tanh', absolute: true, f: Math.tanh };

/** The approximation of Hendrycks and Gimpel (2016), with which GPT-2 was trained. */
export const TANH_GELU: Activation = {
  name: 'tanh gelu',
  absolute: true,
  f: (x) => (x / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x * x * x))),
};
