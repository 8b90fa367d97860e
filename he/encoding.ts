// The canonical embedding. Slot j of m is m(ζ^(g^j)) with g = −3. Since −3 is 5 mod 8, the usual special FFT holds,
// and real values sit in the same slots as in Microsoft SEAL, whose generator is 3. Weights take the faster
// way from slots to coefficients, in he/native/cpu/slot_fft.hpp.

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

const reversalTables = new Map<number, Uint32Array>();

/** Each index below `length`, a power of two, with its bits in reverse order. */
function bitReversal(length: number): Uint32Array {
  let table = reversalTables.get(length);
  if (!table) {
    table = new Uint32Array(length);
    for (let i = 1; i < length; i++) table[i] = (table[i >> 1] >> 1) | (i & 1 ? length >> 1 : 0);
    reversalTables.set(length, table);
  }
  return table;
}

/** The real parts of the slots, divided by `scale`. */
export function coefficientsToSlots(coefficients: Float64Array, scale: number): Float64Array {
  const n = coefficients.length / 2;
  const { re, im } = complexZeros(n);
  const places = bitReversal(n);
  for (let i = 0; i < n; i++) {
    re[i] = coefficients[places[i]];
    im[i] = coefficients[n + places[i]];
  }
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
  for (let i = 0; i < n; i++) re[i] /= scale;
  return re;
}

/** The coefficients of the polynomial with these real slots. */
export function slotsToCoefficients(slots: Float64Array): Float64Array {
  const n = slots.length;
  const re = slots.slice();
  const im = new Float64Array(n);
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
  const coefficients = new Float64Array(2 * n);
  bitReversal(n).forEach((place, i) => {
    coefficients[place] = re[i] / n;
    coefficients[n + place] = im[i] / n;
  });
  return coefficients;
}
