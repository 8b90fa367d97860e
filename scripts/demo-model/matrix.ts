/** A row-major matrix with room for the loss's gradient with respect to it. */
export class Matrix {
  readonly values: Float64Array;
  readonly gradient: Float64Array;

  constructor(
    readonly rows: number,
    readonly columns: number,
  ) {
    this.values = new Float64Array(rows * columns);
    this.gradient = new Float64Array(rows * columns);
  }
}

export function transpose(values: Float64Array, rows: number, columns: number): Float64Array {
  const result = new Float64Array(values.length);
  for (let r = 0; r < rows; r++) {
    for (let c = 0; c < columns; c++) result[c * rows + r] = values[r * columns + c];
  }
  return result;
}

/**
 * out += a · bᵀ, where the rows of both have `depth` values. Nearly all of the training time is spent here, so it
 * works on tiles of 2 by 4 sums that stay in registers: `a` needs an even number of rows, and `b` a multiple of 4.
 * `| 0` spares the engine an overflow check on each index.
 */
export function addProduct(out: Float64Array, a: Float64Array, b: Float64Array, depth: number): void {
  const rows = a.length / depth;
  const columns = b.length / depth;
  if (rows % 2 || columns % 4) throw new Error(`A product of ${rows} by ${columns} does not fill tiles of 2 by 4.`);
  for (let r = 0; r < rows; r += 2) {
    for (let c = 0; c < columns; c += 4) {
      // prettier-ignore
      let s0 = 0, s1 = 0, s2 = 0, s3 = 0, t0 = 0, t1 = 0, t2 = 0, t3 = 0;
      for (let i = r * depth, j = c * depth, end = i + depth; i < end; i++, j++) {
        const upper = a[i];
        const lower = a[(i + depth) | 0];
        const b0 = b[j];
        const b1 = b[(j + depth) | 0];
        const b2 = b[(j + 2 * depth) | 0];
        const b3 = b[(j + 3 * depth) | 0];
        s0 += upper * b0;
        s1 += upper * b1;
        s2 += upper * b2;
        s3 += upper * b3;
        t0 += lower * b0;
        t1 += lower * b1;
        t2 += lower * b2;
        t3 += lower * b3;
      }
      const at = r * columns + c;
      out[at] += s0;
      out[at + 1] += s1;
      out[at + 2] += s2;
      out[at + 3] += s3;
      out[at + columns] += t0;
      out[at + columns + 1] += t1;
      out[at + columns + 2] += t2;
      out[at + columns + 3] += t3;
    }
  }
}
