// A matrix of blocks times several ciphertexts, for weights that are encoded for each use. Each input takes its baby
// steps once for all outputs, and each output its giant steps once for all inputs.
//
// The baby steps are taken two bits at a time. That needs only the keys that sums of slots have too, and costs little
// beside dividing each step by P, which spares every plaintext the special primes.
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import type { BlockRow } from '../evaluator.js';
import type { KeySwitcher } from '../key-switcher.js';
import { pendingFor } from '../operations.js';
import type { Poly } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { weigh, type WeighedTerm } from '../ring/weighing.js';
import { babyOf, planBlocks, type BlockPlan } from './block-plan.js';
import { complexInput, complexMatrix } from './complex.js';
import { diagonalBytes, encodeRow, type Encoding } from './encode.js';
import { imaginaryOffsetOf } from './entries.js';
import { weightReader } from './gather.js';
import type { MatrixCache } from './matrix-cache.js';
import { scheduleOf, strideOf, wordsOf, type SlotMatrix } from './matrix.js';
import { dividedBabySteps, sumGiantSteps } from './product.js';
import { summingStages } from './rotations.js';

/** The inputs grow by this factor and the plaintexts shrink, so that all baby steps together add less than a rounding. */
const INPUT_GAIN = 8;
/** The inner sums that one pass over the baby steps makes. Short plaintexts leave the cache room for more. */
const PASS_SIZES = { long: 4, short: 16 };

/** By baby step. */
type Rotations = ReadonlyMap<number, Poly>;

/** Gives the inner sums of some giant steps. */
type InnerSums = (giants: readonly number[]) => Poly[];

/** Of the baby steps, which lie below `span`. */
function rotationsOf(switcher: KeySwitcher, input: Poly, babies: readonly number[], span: number): [number, Poly][] {
  // Each result of a stage is decomposed for the next, so the stages with fewer results go first.
  const stages = summingStages(strideOf([...babies, span]), span).sort((a, b) => a.length - b.length);
  let reached: [number, Poly][] = [[0, input]];
  let done = 0;
  for (const stage of stages) {
    done |= stage.at(-1)!;
    const wanted = new Set(babies.map((baby) => baby & done));
    reached = reached.flatMap(([from, poly]) => {
      const steps = stage.filter((step) => wanted.has(from + step));
      return dividedBabySteps(switcher, poly, steps).map((moved, i): [number, Poly] => [from + steps[i], moved]);
    });
  }
  return reached.filter(([baby]) => babies.includes(baby));
}

/** From plaintexts in memory, which a card may keep. */
function encodedSums(ring: Ring, cache: MatrixCache, encodings: Encoding[], inputs: readonly Rotations[]): InnerSums {
  const blocks = encodings.map((encoding) => ({ schedule: scheduleOf(encoding.matrix), kept: cache.get(encoding) }));
  const innerSum = (giant: number): Poly => {
    let sum: Poly | undefined;
    for (const [i, { schedule, kept }] of blocks.entries()) {
      const row = schedule.rows.findIndex((other) => other.giant === giant);
      const added = (): Poly => {
        const weights = kept?.[row] ?? encodeRow(ring, encodings[i], schedule, row);
        const products = weights.flatMap((weight, baby): [Poly, Poly][] =>
          weight ? [[inputs[i].get(schedule.babies[baby])!, weight]] : [],
        );
        return ring.sum(encodings[i].basis, { products, terms: sum ? [[sum, 1n]] : [] });
      };
      if (row >= 0) sum = ring.scope(added, sum);
    }
    return sum!;
  };
  return (giants) => giants.map(innerSum);
}

/** The same bits, with each plaintext encoded inside the product. Undefined where the device or a matrix forbids it. */
function fusedSums(ring: Ring, encodings: Encoding[], inputs: readonly Rotations[]): InnerSums | undefined {
  const readers = encodings.map(({ matrix, scale }) => weightReader(matrix, scale));
  if (ring.device?.card || readers.includes(undefined)) return undefined;
  const present = encodings.map(({ matrix }) => new Set(matrix.offsets));
  const operands = inputs.flatMap((rotations, source) =>
    [...rotations].map(([baby, poly]) => ({ source, baby, poly })),
  );
  const request = {
    limbs: encodings[0].basis.limbs,
    inputs: operands.map(({ poly }) => poly),
    period: Math.max(...encodings.map(({ matrix }) => matrix.period)),
    sources: () => readers.map((read) => read!()),
  };
  return (giants) => {
    const terms = operands.flatMap(({ source, baby }, input) =>
      giants.flatMap((giant, result): WeighedTerm[] => {
        const real = giant + baby;
        const imaginary = imaginaryOffsetOf(encodings[source].matrix, real);
        return present[source].has(real) ? [{ result, input, source, rotation: -giant, real, imaginary }] : [];
      }),
    );
    const sums = weigh(ring, { ...request, results: giants.length, terms });
    // A dry run also sizes a card's memory, which holds a row of plaintexts and a second sum meanwhile.
    const passing = inputs[0].size * diagonalBytes(ring, encodings[0]) + sums[0].bytes;
    ring.work.allocate(passing);
    ring.work.allocate(-passing);
    return sums;
  };
}

/**
 * Σ rotate(inner sum, giant), modulo QP. Neighbouring giant steps make a stage, as in a sum of slots: each is rotated
 * straight to the stage's start by a key of its own, which spares it the division that Horner's rule would need.
 */
function sumStages(switcher: KeySwitcher, giants: number[], span: number, passSize: number, sums: InnerSums): Poly {
  const { ring } = switcher;
  const { length } = summingStages(span, 4 * span)[0];
  const startOf = (giant: number): number => giant - babyOf(giant, length * span);
  const starts = [...new Set(giants.map(startOf))];
  const stageSums = (pass: number[]): Poly[] => {
    const stages = pass.map((place) => giants.filter((giant) => startOf(giant) === starts[place]));
    const inner = sums(stages.flat());
    return stages.map((stage) => {
      const steps = stage.map((giant) => [switcher.rotation(giant - startOf(giant))]);
      const added = (held: Poly | undefined, poly: Poly, i: number): Poly =>
        ring.scope(() => switcher.apply(poly, steps[i], held), [poly, held]);
      return inner.splice(0, stage.length).reduce(added, undefined)!;
    });
  };
  return sumGiantSteps(switcher, starts, passSize / length, stageSums);
}

function plannedMatrices({ matrices }: BlockRow, { shift, span }: BlockPlan): SlotMatrix[] {
  return matrices.map((matrix) => ({ ...(shift ? complexMatrix(matrix, shift) : matrix), span }));
}

/** `switcherAt` gives the key switches of a level. */
export function applyBlocks(
  switcherAt: (level: number) => KeySwitcher,
  cache: MatrixCache,
  rows: readonly BlockRow[],
  inputs: readonly CkksCiphertext[],
): Poly[] {
  const top = switcherAt(1 + Math.max(...rows.map(({ target }) => target.level)));
  const { ring } = top;
  const { limbs } = top.basis;
  const blocks = rows.map(({ matrices }) => matrices);
  const shares = rows.map(({ target }) => (target.level + 2) / limbs);
  const plan = planBlocks(ring.params.slots, blocks, 16 * ring.params.degree * limbs * inputs[0].count, shares);
  const { shift, span } = plan;
  const planned = rows.map((row) => plannedMatrices(row, plan));

  const rotate = (index: number): [number, Poly][] => {
    const babies = new Set(planned.flatMap((row) => row[index].offsets).map((offset) => babyOf(offset, span)));
    const grown = ring.sum({ limbs, special: 0 }, { terms: [[inputs[index].poly, BigInt(INPUT_GAIN)]] });
    const input = shift ? ring.scope(() => complexInput(top, grown, shift), grown) : grown;
    return rotationsOf(top, input, [...babies], span);
  };
  const outputOf = ({ target, stages = [] }: BlockRow, matrices: SlotMatrix[], rotated: Rotations[]): Poly => {
    const pending = pendingFor(ring.params, target);
    const switcher = switcherAt(pending.level);
    const basis = { limbs: pending.level + 1, special: 0 };
    // The real part is half the sum with the conjugate.
    const gain = shift ? 2 * INPUT_GAIN : INPUT_GAIN;
    const encodings = matrices.map((matrix, i) => ({ matrix, basis, scale: pending.scale / inputs[i].scale / gain }));
    const innerSums = fusedSums(ring, encodings, rotated) ?? encodedSums(ring, cache, encodings, rotated);
    const offsets = matrices.flatMap((matrix) => matrix.offsets);
    const giants = [...new Set(offsets.map((offset) => offset - babyOf(offset, span)))];
    const passSize = PASS_SIZES[wordsOf(ring.params.degree, matrices[0]) < ring.params.degree ? 'short' : 'long'];
    const alone = giants.every((giant) => giant === 0);
    const sum = alone ? innerSums(giants)[0] : sumStages(switcher, giants, span, passSize, innerSums);
    return switcher.finish(shift ? switcher.sumWithConjugates(sum, stages) : switcher.sumRotations(sum, stages), true);
  };
  return ring.scope(() => {
    const rotated = inputs.map((_, index) => new Map(ring.scope(() => rotate(index))));
    return rows.map((row, i) => ring.scope(() => outputOf(row, planned[i], rotated)));
  });
}
