// Chooses layouts: one that two operands can share, one for a softmax, and those on the way between two others.
import type { Shape } from '../shape.js';
import { ascending, bitsFor, freePositions, periodOf, span, trimmed, type Layout } from './layout.js';

/** Gives each bit one of the positions: its own if that is among them, and otherwise the next that is left. */
export function settle(bits: readonly number[], positions: readonly number[]): number[] {
  const left = positions.filter((at) => !bits.includes(at));
  return bits.map((at) => (positions.includes(at) ? at : left.shift()!));
}

/** The first operand keeps its layout. An axis that it broadcasts over goes where the others have it, if that is free. */
export function jointLayout(shape: Shape, operands: readonly Layout[]): Layout {
  const bits = shape.map((size, axis) => (operands[0].shape[axis] === size ? operands[0].bits[axis] : undefined));
  const taken = (): number[] => bits.flatMap((positions) => positions ?? []);
  const owner = (axis: number): Layout | undefined => operands.find((operand) => operand.shape[axis] === shape[axis]);
  for (const axis of shape.keys()) {
    const own = owner(axis)?.bits[axis];
    if (own && !own.some((at) => taken().includes(at))) bits[axis] ??= own;
  }
  for (const axis of [...shape.keys()].reverse()) bits[axis] ??= freePositions(taken(), bitsFor(shape[axis]));
  return { shape, bits: bits as number[][] };
}

/** The bits that an operand must have to broadcast to a layout. */
export const bitsWithin = (joint: Layout, { shape }: Pick<Layout, 'shape'>): Layout['bits'] =>
  joint.bits.map((positions, axis) => (shape[axis] === joint.shape[axis] ? positions : []));

/** The rows in the lowest positions, and the places of the axis right above them. */
export function denseLayout({ shape, bits }: Layout, axis: number): Layout {
  const rows = bits.filter((_, i) => i !== axis).flat();
  const settled = settle(rows, span(0, rows.length));
  const places = settle(bits[axis], span(rows.length, bits[axis].length));
  return { shape, bits: bits.map((own, i) => (i === axis ? places : settled.splice(0, own.length))) };
}

/** The softmax circuit wants rows in lanes, and the places of the axis right above them. A layout that has that stays. */
export function softmaxLayout(logSlots: number, wish: Layout, axis: number): Layout & { lanes: number } {
  const rows = wish.bits.filter((_, i) => i !== axis).flat();
  const places = wish.bits[axis];
  const inSlots = ascending(places).filter((at) => at < logSlots);
  const lanes = inSlots.length > 0 ? 2 ** inSlots[0] : periodOf(logSlots, rows);
  const contiguous = inSlots.every((at, i) => at === inSlots[0] + i);
  if (contiguous && (lanes === 2 ** logSlots || rows.every((at) => 2 ** at < lanes))) return { ...wish, lanes };
  return { ...denseLayout(wish, axis), lanes: 2 ** Math.min(rows.length, logSlots) };
}

/** A bit that moves doubles the diagonals of a move, and a swap of two triples them: so 2^7, or 3^4. */
const MAX_MOVING = 7;
const MAX_SWAPS = 4;

/** The layouts between two, each a few swaps of bits from the last. Near ones have none. */
export function hopsBetween(logSlots: number, from: Layout, to: Layout): Layout[] {
  const hops: Layout[] = [];
  const bits = trimmed(from).bits.map((positions) => [...positions]);
  const astray = (): [axis: number, bit: number][] =>
    bits.flatMap((positions, axis) =>
      positions.flatMap((at, bit): [number, number][] => {
        const wanted = to.bits[axis][bit];
        return at !== wanted && Math.min(at, wanted) < logSlots ? [[axis, bit]] : [];
      }),
    );
  while (astray().length > MAX_MOVING + 1) {
    for (let swaps = 0; swaps < MAX_SWAPS; swaps++) {
      const [[axis, bit]] = astray();
      const here = bits[axis][bit];
      const there = to.bits[axis][bit];
      for (const positions of bits) if (positions.includes(there)) positions[positions.indexOf(there)] = here;
      bits[axis][bit] = there;
    }
    hops.push({ shape: from.shape, bits: bits.map((positions) => [...positions]) });
  }
  return hops;
}
