// A product with a constant matrix, by diagonals, in one level. The result's new axes take the positions of the
// contracted ones, and the other axes stay where they are.
//
// One row repeats, so rotations wrap around it, and n inputs take n diagonals. With rows side by side a rotation would
// reach into the next row, so the diagonals run both ways, and each is zero where it leaves its own row.
import { realOffsetOf } from '../../he/linear/complex.js';
import { strideOf, type RealMatrix } from '../../he/linear/matrix.js';
import { tensorOf, type Constant } from '../constant.js';
import { sizeOf } from '../shape.js';
import { ascending, bitsFor, ciphertextsOf, freePositions, maskOf, pack, periodOf, span } from './layout.js';
import { stagesOver, wrapsAround, type Layout } from './layout.js';
import { type SlotMap } from './slot-map.js';

export interface WeightProduct {
  readonly from: Layout;
  readonly to: Layout;
  /** The new axes, and then the last `contracted` axes of the source. */
  readonly weights: Constant;
  readonly contracted: number;
  /** For weights that are too many to keep encoded. See RealMatrix. */
  readonly complex?: boolean;
}

/** Each baby step takes 75 MB of keys in memory, over the three tiers that multiply by weights. */
const MAX_BABY_STEPS = 16;
/** Past this many weights, encoding long diagonals costs more than a second ciphertext does. */
const MANY_WEIGHTS = 2 ** 18;

const axesFrom = ({ shape, bits }: Layout, first: number): Layout => ({
  shape: shape.slice(first),
  bits: bits.slice(first),
});

export function productLayout(logSlots: number, from: Layout, weights: Constant, contracted: number): Layout {
  const added = weights.shape.slice(0, -contracted);
  const kept = from.bits.slice(0, -contracted);
  const reused = ascending(from.bits.slice(-contracted).flat()).filter((at) => at < logSlots);
  const needed = added.reduce((total, size) => total + bitsFor(size), 0);
  // A new bit above the rows would make every diagonal as long as all the rows together.
  const apart = sizeOf(weights.shape) >= MANY_WEIGHTS && kept.flat().some((at) => at < logSlots);
  const positions = [...reused, ...freePositions([...kept.flat(), ...reused], needed, apart ? logSlots : 0)];
  const bits = added.toReversed().map((size) => positions.splice(0, bitsFor(size)));
  return { shape: [...from.shape.slice(0, -contracted), ...added], bits: [...kept, ...bits.reverse()] };
}

/** Runs of neighbouring positions, as [first, end]. */
function runsOf(positions: readonly number[]): [number, number][] {
  const runs: [number, number][] = [];
  for (const at of ascending(positions)) {
    if (runs.at(-1)?.[1] === at) runs.at(-1)![1]++;
    else runs.push([at, at + 1]);
  }
  return runs;
}

export function weightMap(logSlots: number, { from, to, weights, contracted, complex }: WeightProduct): SlotMap {
  const first = from.shape.length - contracted;
  const inputs = axesFrom(from, first);
  const outputs = axesFrom(to, first);
  const rows = from.bits.slice(0, first);
  const inSlots = (bits: Layout['bits']): number[] => bits.flat().filter((at) => at < logSlots);
  const sources = inSlots(inputs.bits);
  const targets = inSlots(outputs.bits);
  const kept = inSlots(rows);
  // Where the result is narrower, its copies each take a part of the inputs, and are summed afterwards.
  const summed = sources.filter((at) => !targets.includes(at) && wrapsAround(logSlots, at, [...kept, ...targets]));
  const active = sources.filter((at) => !summed.includes(at));
  const runs = runsOf(active);
  const wraps = runs.length === 1 && wrapsAround(logSlots, runs[0][0], kept);
  const period = periodOf(logSlots, [...sources, ...targets]);
  const rowBits = wraps ? 0 : ~maskOf(active);

  /** The index that each slot holds, or −1. */
  const tableOf = (layout: Layout, ciphertext: number): Int32Array => {
    const indices = pack(logSlots, layout, ciphertext, (element) => element, -1);
    const table = new Int32Array(period);
    for (let slot = 0; slot < period; slot++) table[slot] = indices[slot & (indices.length - 1)];
    return table;
  };
  const highest = (table: Int32Array, [low, end]: [number, number]): number =>
    table.reduce((most, index, slot) => (index < 0 ? most : Math.max(most, (slot & (2 ** end - 1)) >> low)), 0);
  const offsetsWithin = (reaches: readonly (readonly [behind: number, ahead: number])[]): number[] => {
    let offsets = [0];
    for (const [i, [behind, ahead]] of reaches.entries()) {
      const unit = 2 ** runs[i][0];
      offsets = span(0 - behind, behind + ahead + 1).flatMap((k) => offsets.map((offset) => offset + k * unit));
    }
    // A diagonal needs its partner in a complex plaintext, even one that is all zero.
    const stride = strideOf(offsets);
    const partners = complex ? offsets.map((offset) => realOffsetOf(offset, stride)) : [];
    return ascending(new Set([...offsets, ...partners]));
  };
  const lists = new Map<string, number[]>();
  const offsetsOf = (columns: Int32Array, results: Int32Array): number[] => {
    const reaches = runs.map((run): [number, number] =>
      wraps ? [0, 2 ** (run[1] - run[0]) - 1] : [highest(results, run), highest(columns, run)],
    );
    if (!lists.has(reaches.join())) lists.set(reaches.join(), offsetsWithin(reaches));
    return lists.get(reaches.join())!;
  };

  const tensor = tensorOf(weights);
  const width = sizeOf(inputs.shape);
  // Long diagonals for many rows, as in a prompt, take a gigabyte a matrix, and would crowd out what every step needs.
  const worthKeeping = !complex && (kept.length === 0 || period <= 2 ** logSlots / 8);
  const name =
    weights.name && worthKeeping ? JSON.stringify([weights.name, inputs, outputs, summed, wraps]) : undefined;
  const tablesOf = (layout: Layout): Map<number, Int32Array> =>
    new Map(ciphertextsOf(logSlots, layout).map((number) => [number, tableOf(layout, number)]));
  const inputTables = tablesOf(inputs);
  const outputTables = tablesOf(outputs);
  const matrixOf = (input: number, output: number): RealMatrix => {
    const columns = inputTables.get(input)!;
    const results = outputTables.get(output)!;
    return {
      name: name && `weights ${input} ${output} ${name}`,
      period,
      offsets: offsetsOf(columns, results),
      maxBabySteps: MAX_BABY_STEPS,
      complex,
      entries: { rule: 'weights', tensor, width, inputs: columns, outputs: results, rowBits },
    };
  };
  const rowCiphertexts = ciphertextsOf(logSlots, { shape: from.shape.slice(0, first), bits: rows });
  const blocks = [...outputTables.keys()].flatMap((output) =>
    [...inputTables.keys()].flatMap((input) => {
      const matrix = matrixOf(input, output);
      return rowCiphertexts.map((row) => ({ from: row | input, to: row | output, matrix }));
    }),
  );
  return { blocks, stages: stagesOver(summed) };
}
