// The exponential in four products (he/polynomial/nested.ts).
import { rescaledNested, type Nested } from '../../he/polynomial/nested.js';

export interface NestedExponential extends Nested {
  /** It follows exp(x) for |x| up to this, with this relative error. */
  readonly reach: number;
  readonly error: number;
}

/** From `python scripts/fit-exponential.py`. Ranges of 3 · 2^k and 4 · 2^k are the widths that calibration gives. */
export const NESTED_EXPONENTIALS: readonly NestedExponential[] = [
  {
    reach: 3,
    error: 2 ** -31.4,
    gain: 0.1452160692929595,
    rows: [
      [0.5240957688237504, 0.2127025856589163],
      [1.2578963821157056, 1.6133829707735832],
      [-4.593833893099108, 1.8885356325455798, -1.0188258649870285, -0.4262624179626322],
      [-4.304912137479643, -4.3577144568202275, -2.894319048797625, 4.468373730904038],
      [-23.67936166890166, 26.9573699896524, -9.253899961238133, 10.893681493566334],
    ],
  },
  {
    reach: 4,
    error: 2 ** -25.35,
    gain: 0.14400304123659083,
    rows: [
      [0.46309873617888525, 0.2809051448249149],
      [0.8327904206681421, 1.5733530510642142],
      [-5.299304939498684, 2.1148470173307814, -0.7529594929737418, 0.5048435633680161],
      [-2.1601690904414212, -4.097516906200675, -2.7109194432272217, 4.632198508698608],
      [-24.73117975360839, 32.91365514232017, -7.8124079447328585, 10.606285237112552],
    ],
  },
];

/** The most accurate one that covers ±halfWidth. */
export function nestedFor(halfWidth: number): NestedExponential | undefined {
  return NESTED_EXPONENTIALS.find(({ reach }) => reach >= halfWidth);
}

/** Of the range mapped to [−2, 2]. It is `gain` at the top. */
export function fitNested(halfWidth: number, gain: number): Nested & { readonly error: number } {
  const form = nestedFor(halfWidth)!;
  return { ...rescaledNested(form, halfWidth / 2, gain * Math.exp(-halfWidth)), error: form.error };
}
