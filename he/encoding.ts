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

const reversalTables = new Map<number, Uint32Array>();

/** Each index below `length`, a power of two, with its bits in reverse order. */
export function bitReversal(length: number): Uint32Array {
  let table = reversalTables.get(length);
  if (!table) {
    table = new Uint32Array(length);
    for (let i = 1; i < length; i++) table[i] = (table[i >> 1] >> 1) | (i & 1 ? length >> 1 : 0);
    reversalTables.set(length, table);
  }
  return table;
}

/** Holds a transform's n real parts and then its n imaginary ones. Allocating would take as long as a short FFT. */
let workspace = new Float64Array(0);

/** Undoes the stages on blocks of 4·quarter and of 2·quarter slots in one pass, which halves the loads and stores. */
function undoTwoStages(v: Float64Array, n: number, quarter: number): void {
  const { re: outerCos, im: outerSin } = stageTwiddles(4 * quarter);
  const { re: innerCos, im: innerSin } = stageTwiddles(2 * quarter);
  for (let start = 0; start < n; start += 4 * quarter) {
    for (let j = 0, a = start; j < quarter; j++, a++) {
      const b = a + quarter;
      const c = b + quarter;
      const d = c + quarter;
      const acRe = v[a] - v[c];
      const acIm = v[n + a] - v[n + c];
      const bdRe = v[b] - v[d];
      const bdIm = v[n + b] - v[n + d];
      const aRe = v[a] + v[c];
      const aIm = v[n + a] + v[n + c];
      const bRe = v[b] + v[d];
      const bIm = v[n + b] + v[n + d];
      const cRe = acRe * outerCos[j] + acIm * outerSin[j];
      const cIm = acIm * outerCos[j] - acRe * outerSin[j];
      const dRe = bdRe * outerCos[j + quarter] + bdIm * outerSin[j + quarter];
      const dIm = bdIm * outerCos[j + quarter] - bdRe * outerSin[j + quarter];
      const cos = innerCos[j];
      const sin = innerSin[j];
      v[a] = aRe + bRe;
      v[n + a] = aIm + bIm;
      v[b] = (aRe - bRe) * cos + (aIm - bIm) * sin;
      v[n + b] = (aIm - bIm) * cos - (aRe - bRe) * sin;
      v[c] = cRe + dRe;
      v[n + c] = cIm + dIm;
      v[d] = (cRe - dRe) * cos + (cIm - dIm) * sin;
      v[n + d] = (cIm - dIm) * cos - (cRe - dRe) * sin;
    }
  }
}

/** Undoes the stage on pairs, which is left over when the stages are odd in number. */
function undoPairs(v: Float64Array, n: number): void {
  const [cos, sin] = [stageTwiddles(2).re[0], stageTwiddles(2).im[0]];
  for (let a = 0; a < n; a += 2) {
    const re = v[a] - v[a + 1];
    const im = v[n + a] - v[n + a + 1];
    v[a] += v[a + 1];
    v[n + a] += v[n + a + 1];
    v[a + 1] = re * cos + im * sin;
    v[n + a + 1] = im * cos - re * sin;
  }
}

/** The 2n coefficients, times `scale`, of the polynomial in X^(N / 2n) whose slots repeat these n values. */
export function slotsToCoefficients(
  slots: { re: ArrayLike<number>; im?: ArrayLike<number> },
  scale: number,
): Float64Array {
  const n = slots.re.length;
  if (workspace.length < 2 * n) workspace = new Float64Array(2 * n);
  const values = workspace;
  values.set(slots.re);
  if (slots.im) values.set(slots.im, n);
  let block = n;
  for (; block >= 4; block >>= 2) undoTwoStages(values, n, block >> 2);
  if (block === 2) undoPairs(values, n);
  const coefficients = new Float64Array(2 * n);
  const [places, factor] = [bitReversal(n), scale / n];
  for (let i = 0; i < n; i++) {
    coefficients[i] = values[places[i]] * factor;
    coefficients[n + i] = values[n + places[i]] * factor;
  }
  // The next call counts on zeros, and a client's values should not linger.
  values.fill(0, 0, 2 * n);
  return coefficients;
}

/** The real parts of the slots, divided by `scale`. */
export function coefficientsToSlots(coefficients: Float64Array, scale: number): Float64Array {
  const n = coefficients.length / 2;
  const [re, im] = [new Float64Array(n), new Float64Array(n)];
  bitReversal(n).forEach((place, i) => {
    re[i] = coefficients[place];
    im[i] = coefficients[n + place];
  });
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
