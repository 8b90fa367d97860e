// The canonical embedding. Slot j of m is m(ζ^(g^j)) with g = −3. Since −3 is 5 mod 8, the usual special FFT holds,
// and real values sit in the same slots as in Microsoft SEAL, whose generator is 3.

export interface ComplexVector {
  readonly re: Float64Array;
  readonly im: Float64Array;
}

export function complexZeros(length: number): ComplexVector {
  return { re: new Float64Array(length), im: new Float64Array(length) };
}

/** The Galois element that moves slot j + steps to slot j. */
export function galoisOfRotation(degree: number, steps: number): number {
  const order = degree / 2;
  const modulus = 2 * degree;
  let element = 1;
  let power = modulus - 3;
  for (let rest = ((steps % order) + order) % order; rest > 0; rest >>= 1, power = (power * power) % modulus) {
    if (rest & 1) element = (element * power) % modulus;
  }
  return element;
}

export function galoisOfConjugation(degree: number): number {
  return 2 * degree - 1;
}

const twiddleTables = new Map<number, ComplexVector>();

/** The factors of the FFT stage that works on blocks of `length` slots. */
export function stageTwiddles(length: number): ComplexVector {
  let table = twiddleTables.get(length);
  if (!table) {
    table = complexZeros(length / 2);
    const order = 4 * length;
    for (let j = 0, exponent = 1; j < length / 2; j++, exponent = (exponent * (order - 3)) % order) {
      table.re[j] = Math.cos((2 * Math.PI * exponent) / order);
      table.im[j] = Math.sin((2 * Math.PI * exponent) / order);
    }
    twiddleTables.set(length, table);
  }
  return table;
}

function reverseBitOrder(values: Float64Array): void {
  for (let i = 1, j = 0; i < values.length; i++) {
    let bit = values.length >> 1;
    for (; j & bit; bit >>= 1) j ^= bit;
    j ^= bit;
    if (i < j) {
      const held = values[i];
      values[i] = values[j];
      values[j] = held;
    }
  }
}

/** The 2n coefficients, times `scale`, of the polynomial in X^(N / 2n) whose slots repeat these n values. */
export function slotsToCoefficients(
  slots: { re: ArrayLike<number>; im?: ArrayLike<number> },
  scale: number,
): Float64Array {
  const n = slots.re.length;
  const coefficients = new Float64Array(2 * n);
  const re = coefficients.subarray(0, n);
  const im = coefficients.subarray(n);
  re.set(slots.re);
  if (slots.im) im.set(slots.im);
  for (let half = n >> 1; half >= 1; half >>= 1) {
    const { re: cos, im: sin } = stageTwiddles(2 * half);
    for (let start = 0; start < n; start += 2 * half) {
      for (let j = 0, x = start, y = start + half; j < half; j++, x++, y++) {
        const dr = re[x] - re[y];
        const di = im[x] - im[y];
        re[x] += re[y];
        im[x] += im[y];
        re[y] = dr * cos[j] + di * sin[j];
        im[y] = di * cos[j] - dr * sin[j];
      }
    }
  }
  reverseBitOrder(re);
  reverseBitOrder(im);
  for (let i = 0; i < 2 * n; i++) coefficients[i] *= scale / n;
  return coefficients;
}

/** The real parts of the slots, divided by `scale`. It overwrites the coefficients. */
export function coefficientsToSlots(coefficients: Float64Array, scale: number): Float64Array {
  const n = coefficients.length / 2;
  const re = coefficients.subarray(0, n);
  const im = coefficients.subarray(n);
  reverseBitOrder(re);
  reverseBitOrder(im);
  for (let half = 1; half < n; half <<= 1) {
    const { re: cos, im: sin } = stageTwiddles(2 * half);
    for (let start = 0; start < n; start += 2 * half) {
      for (let j = 0, x = start, y = start + half; j < half; j++, x++, y++) {
        const tr = re[y] * cos[j] - im[y] * sin[j];
        const ti = re[y] * sin[j] + im[y] * cos[j];
        re[y] = re[x] - tr;
        im[y] = im[x] - ti;
        re[x] += tr;
        im[x] += ti;
      }
    }
  }
  return re.map((value) => value / scale);
}
