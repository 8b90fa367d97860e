/** x · weightsᵀ, for rows of `inner` values in both. Calibrating a model is mostly this. */
export function multiplyRows(x: Float64Array, weights: Float32Array | Float64Array, inner: number): Float64Array {
  const rows = x.length / inner;
  const columns = weights.length / inner;
  const out = new Float64Array(rows * columns);
  // Four rows by two columns at a time load each number once for several products. An odd last column counts twice.
  for (let column = 0; column < columns; column += 2) {
    const next = Math.min(column + 1, columns - 1);
    const v = column * inner;
    const w = next * inner;
    let row = 0;
    for (; row + 4 <= rows; row += 4) {
      let a0 = 0, a1 = 0, a2 = 0, a3 = 0, b0 = 0, b1 = 0, b2 = 0, b3 = 0; // prettier-ignore
      for (let i = 0, at = row * inner; i < inner; i++, at++) {
        const p = weights[v + i], q = weights[w + i]; // prettier-ignore
        const x0 = x[at], x1 = x[at + inner], x2 = x[at + 2 * inner], x3 = x[at + 3 * inner]; // prettier-ignore
        a0 += x0 * p;
        a1 += x1 * p;
        a2 += x2 * p;
        a3 += x3 * p;
        b0 += x0 * q;
        b1 += x1 * q;
        b2 += x2 * q;
        b3 += x3 * q;
      }
      [a0, a1, a2, a3].forEach((sum, i) => (out[(row + i) * columns + column] = sum));
      [b0, b1, b2, b3].forEach((sum, i) => (out[(row + i) * columns + next] = sum));
    }
    for (; row < rows; row++) {
      let a = 0, b = 0; // prettier-ignore
      for (let i = 0, at = row * inner; i < inner; i++, at++) {
        a += x[at] * weights[v + i];
        b += x[at] * weights[w + i];
      }
      out[row * columns + column] = a;
      out[row * columns + next] = b;
    }
  }
  return out;
}
