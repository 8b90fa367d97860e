// A tensor program as steps on ciphertexts. Steps are plain data, and each comes after those that it reads.
import { z } from 'zod';
import { oneTrackSchema } from '../../attention/softmax/one-track.js';
import { planSchema } from '../../attention/softmax/plan.js';
import type { FewSizes } from '../../he/bootstrap/shared-keys.js';
import type { Constant } from '../constant.js';
import type { Layout } from '../packing/layout.js';
import type { MoveTerm } from '../primitives.js';
import type { Interval } from '../ranges.js';

export type Operation =
  /** Without a level, the client encrypts at whichever the placer chooses. */
  | { readonly kind: 'input'; readonly given?: number }
  | { readonly kind: 'move'; readonly from: Layout; readonly terms: readonly MoveTerm[] }
  | {
      readonly kind: 'matmul';
      readonly from: Layout;
      readonly weights: Constant;
      readonly contracted: number;
      /**
       * One of the two steps of packing/spread-map.ts. The first reads no weight, so products can share it. `mask` is that
       * one without its rotations.
       */
      readonly spread?: 'mask' | 'vector' | 'product';
      /** See RealMatrix. */
      readonly complex?: boolean;
      /** Its rotations wrap around and every ciphertext has all rows, as in a layout by columns. */
      readonly wraps?: boolean;
    }
  /** Σ sign · input + constant. The constant broadcasts to its own layout, which may cover the padding too. */
  | {
      readonly kind: 'add';
      readonly signs: readonly number[];
      readonly constant?: { readonly values: Constant; readonly layout: Layout };
    }
  /** The product of two inputs, or one input, laid out as `joint` and summed over some positions. */
  | { readonly kind: 'product' | 'sum'; readonly joint: Layout; readonly summed: readonly number[] }
  /**
   * See diagonals.ts. Of queries and keys laid out as `operand`, and a mask: gain · q · k + bias + the head's offset. With a
   * floor, that stands wherever the mask is 0 and not 1. Without one the mask is added, which takes no level.
   */
  | {
      readonly kind: 'scores';
      readonly operand: Layout;
      readonly gain: number;
      readonly offsets: readonly number[];
      /** See `Padding`. */
      readonly bias?: Constant;
      readonly floor?: number;
    }
  /** The sum of values, laid out as `operand`, by the probabilities of such scores. */
  | { readonly kind: 'mix'; readonly operand: Layout }
  /** See row-diagonals.ts. Of queries laid out as `operand` or their probabilities, and a cache with its rows at `keys`. */
  | {
      readonly kind: 'queries';
      readonly part: 'dots' | 'mix';
      readonly operand: Layout;
      readonly keys: readonly number[];
    }
  /** In the basis of he/polynomial/chebyshev.ts, of the interval mapped to [−2, 2]. */
  | { readonly kind: 'polynomial'; readonly interval: Interval; readonly coefficients: readonly number[] }
  /** Of scores in ±width / 2, whose largest in each row is within `peak` of the top. */
  | {
      readonly kind: 'softmax';
      readonly places: readonly number[];
      readonly lanes: number;
      readonly width: number;
      readonly peak: number;
      readonly bits: number;
      /** It may have as few as these, where no circuit has `bits`. */
      readonly leastBits?: number;
      /** By which a score's copies may differ. They share one factor, so a row's sum is that far from 1 in each. */
      readonly scoreNoise?: number;
    };

export interface StepResult {
  /** The operation that it belongs to, as in "matmul 2". */
  readonly label: string;
  readonly inputs: readonly number[];
  readonly layout: Layout;
  /** A power of two, so that any two values can be added after a product with an integer. */
  readonly scale: number;
  /** The size of its values, margin included. */
  readonly bound: number;
  /** False if the slots hold more than the values, or if a bootstrap's error would be too much for them. */
  readonly refreshable: boolean;
  /** See ranges.ts. Absent where calibration did not see the value. */
  readonly contrast?: number;
  /**
   * How a bootstrap differs from the usual one. `narrow` has a small amplitude, and so less noise and more bend, which
   * suits values with a few outliers. `straight` undoes the bend as well, in three more levels.
   */
  readonly refreshStyle?: 'narrow' | 'straight';
  /** The usual bootstrap's sine must keep so many bits of any value that the alarm lets pass. */
  readonly sineBits?: number;
  /** Its bootstraps keep to the sizes of a small model: see shared-keys.ts. */
  readonly fewSizes?: FewSizes;
  /** It is never stored, so it may take forms that a program's file has no fields for. */
  readonly transient?: boolean;
  /** Its checks are those of steep-checks.ts. That holds for all of a circuit's steps, or for none. */
  readonly steep?: boolean;
}

export type Step = Operation & StepResult;

const level = z.int().min(0).max(63);

export const placementSchema = z.object({
  level,
  /** The level of a bootstrapped copy, for readers that need more than `level`. */
  refresh: level.optional(),
  /** Of a softmax. */
  plan: z.union([planSchema, oneTrackSchema]).optional(),
  /** Of a softmax whose plan has fewer than its step asks for. */
  bits: z.int().min(1).max(52).optional(),
  /** Of a polynomial whose parts are read (he/polynomial/parts.ts), with its result or in its place. */
  parts: z.enum(['too', 'only']).optional(),
  /** Of a product that reads the parts of this input, and so takes no level after it. */
  joins: z.literal([0, 1]).optional(),
});

export type Placement = z.infer<typeof placementSchema>;
export type SoftmaxPlan = NonNullable<Placement['plan']>;

/** For each step. One that no output needs has none, unless it is an input. */
export type Placements = (Placement | null)[];

export type PlacedStep = Step & Placement;

export interface TensorCircuit {
  /** The inputs come first. */
  readonly steps: readonly PlacedStep[];
  readonly outputs: readonly { readonly step: number; readonly level: number }[];
  /** Alarms for each operation tell which one rang. Shared ones take fewer bytes. */
  readonly alarms: 'each' | 'one';
}

/**
 * A value times its scale is about 2^40. Rounding noise is 2^13.4, which leaves it 26 bits: more than a bootstrap does.
 * A product of two such values comes out at 2^32, below any scale that is wanted next, and raising a scale is free.
 */
export const NOMINAL = 2 ** 40;
/** Up to here an integer of 7 bits or more takes a value to a polynomial's variable, which is at 2^49. */
export const LARGEST_SCALED = 2 ** 42;

export const nominalScale = (bound: number): number => 2 ** Math.floor(Math.log2(NOMINAL / bound));
