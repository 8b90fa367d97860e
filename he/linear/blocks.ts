// A matrix of blocks times several ciphertexts. Each input takes its baby steps once for all outputs, and each output
// its giant steps once for all inputs. The blocks have the same diagonals, which are long and used only once.
import type { KeySwitcher } from '../key-switcher.js';
import type { Poly } from '../ring/poly.js';
import { encodeRow } from './encode.js';
import { scheduleOf, type Schedule, type SlotMatrix } from './matrix.js';
import { dividedBabySteps, rotateOnto } from './product.js';

/** What all inputs' baby steps may take. */
const BABY_BYTES = 2 ** 30;
/** As a share of a giant step: it needs no decomposition of its own, but it is divided. */
const BABY_COST = 0.55;

function sharedSchedule({ ring, basis }: KeySwitcher, blocks: readonly (readonly SlotMatrix[])[]): Schedule {
  const [[matrix]] = blocks;
  const inputs = blocks[0].length;
  const bytes = 16 * ring.params.degree * basis.limbs * inputs;
  const cost = ({ babies, rows }: Schedule): number => BABY_COST * inputs * babies.length + blocks.length * rows.length;
  const most = Math.min(scheduleOf(matrix).babies.length, BABY_BYTES / bytes);
  let best = scheduleOf({ ...matrix, maxBabySteps: 1 });
  for (let maxBabySteps = 2; maxBabySteps <= most; maxBabySteps *= 2) {
    const schedule = scheduleOf({ ...matrix, maxBabySteps });
    if (cost(schedule) < cost(best)) best = schedule;
  }
  return best;
}

export interface BlockProduct {
  /** For each output, a matrix for each input. Their offsets start at 0. */
  readonly blocks: readonly (readonly SlotMatrix[])[];
  /** Of the plaintexts. */
  readonly scale: number;
  input(index: number): Poly;
  /** Gets each output before its rescaling. */
  finish(sum: Poly): Poly;
}

export function applyBlocks(switcher: KeySwitcher, { blocks, scale, input, finish }: BlockProduct): Poly[] {
  const { ring } = switcher;
  const basis = { limbs: switcher.basis.limbs, special: 0 };
  const schedule = sharedSchedule(switcher, blocks);
  const { babies, rows } = schedule;
  return ring.scope(() => {
    const rotated = blocks[0].map((_, i) => ring.scope(() => dividedBabySteps(switcher, input(i), babies)));
    const innerSum = (matrices: readonly SlotMatrix[], row: number): Poly => {
      let sum: Poly | undefined;
      for (const [i, matrix] of matrices.entries()) {
        const added = (): Poly => {
          const weights = encodeRow(ring, { matrix, basis, scale }, schedule, row);
          const products = weights.flatMap((weight, baby): [Poly, Poly][] =>
            weight ? [[rotated[i][baby], weight]] : [],
          );
          return ring.sum(basis, { products, terms: sum ? [[sum, 1n]] : [] });
        };
        sum = ring.scope(added, sum);
      }
      return sum!;
    };
    const outputOf = (matrices: readonly SlotMatrix[]): Poly => {
      let sum = innerSum(matrices, rows.length - 1);
      for (let row = rows.length - 2; row >= 0; row--) {
        sum = rotateOnto(switcher, sum, rows[row + 1].giant - rows[row].giant, innerSum(matrices, row));
      }
      return finish(sum);
    };
    return blocks.map((matrices) => ring.scope(() => outputOf(matrices)));
  });
}
