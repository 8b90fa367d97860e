// How a matrix of blocks is multiplied: whether its diagonals are paired, and how many baby steps each input takes.
import { canPair, complexMatrix } from './complex.js';
import { checkMatrix, strideOf, type RealMatrix, type SlotMatrix } from './matrix.js';

/** What all inputs' baby steps may take. */
const BABY_BYTES = 2 ** 30;
/** As shares of a giant step: a baby step, and encoding and multiplying a diagonal as long as all slots. */
const COSTS = { baby: 1.1, encoding: 0.3, product: 0.03 };

export interface BlockPlan {
  /** Set if diagonals are paired: see complex.ts. */
  readonly shift?: number;
  /** The distance between giant steps. */
  readonly span: number;
  /** In giant steps. */
  readonly cost: number;
}

/** For each output, a matrix for each input. */
type Blocks<M> = readonly (readonly M[])[];

const distinct = (numbers: readonly number[]): number[] => [...new Set(numbers)];

export const babyOf = (offset: number, span: number): number => offset & (span - 1);

/** `inputBytes` is the size of one input. `shares` has the size of each output over that, if they differ. */
export function planBlocks(
  slots: number,
  blocks: Blocks<RealMatrix>,
  inputBytes: number,
  shares: readonly number[] = blocks.map(() => 1),
): BlockPlan {
  // The blocks of a large product have few distinct lists of offsets.
  const kinds = [...new Map(blocks.flat().map((matrix) => [matrix.offsets, matrix])).values()];
  kinds.forEach(checkMatrix);
  const inputs = blocks[0].length;

  const plansWith = (shift?: number): BlockPlan[] => {
    const offsets = new Map(kinds.map((m) => [m.offsets, shift ? complexMatrix(m, shift).offsets : m.offsets]));
    const all = distinct([...offsets.values()].flat());
    const rows = blocks.map((row) => [...new Set(row.map((matrix) => offsets.get(matrix.offsets)!))].flat());
    const each = ({ offsets: own, period }: SlotMatrix): number =>
      offsets.get(own)!.length * (COSTS.product + (COSTS.encoding * period) / slots);
    const diagonals = blocks.map((row) => row.reduce((sum, matrix) => sum + each(matrix), 0));
    // Pairing takes a rotation of each input and a conjugate of each output.
    const extra = shift ? 1 : 0;
    const plans: BlockPlan[] = [];
    for (let span = strideOf(all); span <= Math.max(slots, strideOf(all)); span *= 2) {
      const babies = distinct(all.map((offset) => babyOf(offset, span))).length;
      if (plans.length > 0 && babies * inputs * inputBytes > BABY_BYTES) break;
      const giants = rows.map((row) => distinct(row.map((offset) => offset - babyOf(offset, span))).length);
      const ofInputs = COSTS.baby * inputs * (babies - 1 + extra);
      const cost = giants.reduce((sum, count, i) => sum + shares[i] * (count - 1 + extra + diagonals[i]), ofInputs);
      plans.push({ shift, span, cost });
      if (giants.every((count) => count === 1)) break;
    }
    return plans;
  };

  const stride = strideOf(kinds.flatMap(({ offsets }) => offsets));
  const pairs = blocks.flat().every(({ complex }) => complex) && kinds.every((matrix) => canPair(matrix, stride));
  return [...plansWith(), ...(pairs ? plansWith(stride) : [])].reduce((a, b) => (b.cost < a.cost ? b : a));
}
