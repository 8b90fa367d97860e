// A polynomial of degree 16 in four products, where baby steps and giant steps take seven for degree 15. The price is
// that its coefficients must be solved for beforehand. Sastre uses such forms for matrices (Linear Algebra Appl., 2018).
//
//   n1 = w²          + row 0      Each row is a linear combination of 1, w, and n1 and n2 once they exist.
//   n2 = n1²         + row 1      It joins its product before the rescaling, so it is free.
//   a  = n2²         + row 2
//   b  =               row 3      This one takes a rescaling of its own, and no key.
//   p  = a² + b²     + row 4
import type { Stack, CircuitEvaluator, Sum } from '../evaluator.js';
import { pendingFor } from '../operations.js';

export const NESTED_DEPTH = 4;

export interface Nested {
  /** w is the variable times this. The leading coefficient cannot enter anywhere else without a level. */
  readonly gain: number;
  readonly rows: readonly (readonly number[])[];
}

export function fitsNested(rows: Nested['rows']): boolean {
  return rows.map((row) => row.length).join() === '2,2,4,4,4';
}

/** The powers of a factor of the result that fall on 1, w, n1 and n2, and on the five rows. */
const NODE_SHARES = [0, 1 / 16, 1 / 8, 1 / 4];
const ROW_SHARES = [1 / 8, 1 / 4, 1 / 2, 1 / 2, 1];

/** The form of u ↦ factor · p(stretch · u), for a positive factor. */
export function rescaledNested({ gain, rows }: Nested, stretch: number, factor: number): Nested {
  return {
    gain: gain * stretch * factor ** NODE_SHARES[1],
    rows: rows.map((row, r) => row.map((c, node) => c * factor ** (ROW_SHARES[r] - NODE_SHARES[node]))),
  };
}

/** In the clear, with an error added to each of the five rows. */
export function nestedValue({ gain, rows }: Nested, u: number, errors: readonly number[] = []): number {
  const nodes = [1, gain * u];
  const row = (r: number): number => rows[r].reduce((sum, c, node) => sum + c * nodes[node], errors[r] ?? 0);
  for (const r of [0, 1]) nodes.push(nodes[r + 1] ** 2 + row(r));
  const a = nodes[3] ** 2 + row(2);
  return a ** 2 + row(3) ** 2 + row(4);
}

/** How many roundings' worth of noise the result has at u. */
export function nestedNoise(form: Nested, u: number): number {
  const step = 2 ** -24;
  const slope = (r: number): number => {
    const errors = form.rows.map((_, i) => (i === r ? step : 0));
    return (nestedValue(form, u, errors) - nestedValue(form, u)) / step;
  };
  return Math.hypot(...form.rows.map((_, r) => slope(r)));
}

/** w must be at a scale near the default. The result is NESTED_DEPTH levels lower, and its scale is near that too. */
export function evaluateNested<C extends Stack>(ev: CircuitEvaluator<C>, w: C, { rows }: Nested): C {
  return ev.scope(() => {
    const nodes = [w];
    const row = (r: number): Sum<C> => ({
      constant: rows[r][0],
      terms: rows[r].slice(1).map((coefficient, i) => [nodes[i], coefficient] as const),
    });
    const squares = (xs: readonly C[], r: number): C => {
      const products = xs.map((x) => [x, x] as const);
      return ev.rescaledSum({ products, ...row(r) }, { level: xs[0].level, scale: xs[0].scale ** 2 });
    };
    for (const r of [0, 1]) nodes.push(squares([nodes[r]], r));
    const a = squares([nodes[2]], 2);
    return squares([a, ev.rescaledSum(row(3), pendingFor(ev.params, a))], 4);
  });
}
