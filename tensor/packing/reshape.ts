// The layouts of a reshape. Axes of a power of two split and join as they lie. Others have padding in between, so their
// elements move, by one distance for each run that stays together.
import { sizeOf, type Shape } from '../shape.js';
import { ascending, bitsFor, freePositions, type Layout } from './layout.js';

type Bits = Layout['bits'];

/** Neighbouring axes of each shape, which hold the same elements. */
interface Group {
  readonly from: Layout;
  readonly shape: Shape;
}

function groupsOf(from: Layout, shape: Shape): Group[] {
  const groups: Group[] = [];
  let [start, newStart] = [0, 0];
  while (start < from.shape.length || newStart < shape.length) {
    let [end, newEnd] = [start + 1, newStart + 1];
    const excess = (): number => sizeOf(from.shape.slice(start, end)) - sizeOf(shape.slice(newStart, newEnd));
    while (excess() !== 0) {
      if (excess() < 0) end++;
      else newEnd++;
    }
    const own = { shape: from.shape.slice(start, end), bits: from.bits.slice(start, end) };
    groups.push({ from: own, shape: shape.slice(newStart, newEnd) });
    [start, newStart] = [end, newEnd];
  }
  return groups;
}

/** Whether all axes after the first long one fill their bits. */
function isDense({ shape, bits }: Layout): boolean {
  const first = shape.findIndex((size) => size > 1);
  return shape.every((size, axis) => axis === Math.max(first, 0) || size === 2 ** bits[axis].length);
}

/** Deals positions out, from the last axis on. The first long axis takes any that are left. */
function dealt(shape: Shape, positions: readonly number[]): Bits {
  const left = [...positions];
  const first = Math.max(
    0,
    shape.findIndex((size) => size > 1),
  );
  const bits = shape.toReversed().map((size) => left.splice(0, bitsFor(size)));
  return bits.toReversed().map((own, axis) => (axis === first ? [...own, ...left] : own));
}

const bitsOf = (shape: Shape): number => shape.reduce((count, size) => count + bitsFor(size), 0);

/** The bits that the source should have, and those of the result. Unless it `moves`, they are the same slots. */
export function reshaping(from: Layout, shape: Shape): { before: Bits; after: Bits; moves: boolean } {
  const taken = from.bits.flat();
  const groups = groupsOf(from, shape).map((group) => {
    const own = group.from.bits.toReversed().flat();
    const same = { shape: group.shape, bits: dealt(group.shape, own) };
    if (isDense(group.from) && isDense(same) && own.length >= bitsOf(group.shape)) {
      return { before: group.from.bits, after: same.bits, moves: false };
    }
    const added = freePositions(taken, Math.max(0, bitsOf(group.shape) - own.length));
    taken.push(...added);
    const inOrder = (sizes: Shape): Bits => dealt(sizes, [...ascending(own), ...added].slice(0, bitsOf(sizes)));
    return { before: inOrder(group.from.shape), after: inOrder(group.shape), moves: true };
  });
  return {
    before: groups.flatMap(({ before }) => before),
    after: groups.flatMap(({ after }) => after),
    moves: groups.some(({ moves }) => moves),
  };
}
