import type { RotationStages } from '../../he/evaluator.js';
import type { RealMatrix } from '../../he/linear/matrix.js';

/** A linear map between two layouts: a matrix for each pair of ciphertexts, and rotations that finish each result. */
export interface SlotMap {
  readonly blocks: readonly { readonly from: number; readonly to: number; readonly matrix: RealMatrix }[];
  readonly stages: RotationStages;
}
