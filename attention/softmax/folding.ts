// Under a causal mask the late ciphertexts hold long rows only, and the early ones leave the short rows' lanes empty. So
// a late one travels as a guest in an early one, half of the lanes further on, and the two share an exponential. The
// mask that follows it parts them at no extra level. Staying together would take a level in every round.
//
// Four causal rows a to d, of 1 to 4 places, in ciphertexts with one place of each row. The lanes hold a, b, d, c:
//
//   place 0   a0 b0 d0 c0
//   place 1   .  b1 d1 c1    the host
//   place 2   .  .  d2 c2
//   place 3   .  .  d3 .     the guest
//   folded    d3 b1 d1 c1    the guest, moved by two lanes, inside the host
import { countVisible } from './mask.js';
import {
  ciphertextCount,
  forEachVisible,
  laneRows,
  packSlots,
  resultOrder,
  type RowLayout,
  type Pair,
} from './packing.js';

export function inputCount(slots: number, layout: RowLayout): number {
  return ciphertextCount(slots, layout) - (layout.pairs?.length ?? 0);
}

/** The layout with as many pairs as its mask allows. */
export function folded(slots: number, layout: RowLayout): RowLayout {
  const { lanes, mask } = layout;
  const count = ciphertextCount(slots, layout);
  if (!mask || lanes < 2 || count < 2) return layout;
  const { rows, dim } = layout;
  const places = slots / lanes;
  const inLane = laneRows({ ...layout, pairs: [] });
  const used = Array.from({ length: count }, (_, ciphertext) => {
    const [first, end] = [ciphertext * places, Math.min(dim, (ciphertext + 1) * places)];
    return inLane.map((row) => (row < rows ? countVisible(mask, row * dim + first, row * dim + end) : 0));
  });
  const free = [...used.keys()];
  const pairs: Pair[] = [];
  for (let guest = free.pop(); guest !== undefined; guest = free.pop()) {
    const inGuest = used[guest];
    const at = free.findIndex((host) => !used[host].some((inUse, lane) => inUse && inGuest[lane ^ (lanes / 2)]));
    if (at >= 0) pairs.push([free.splice(at, 1)[0], guest]);
  }
  return pairs.length > 0 ? { ...layout, pairs } : layout;
}

type Value = (index: number, row: number) => number;

/** Puts the guest of an input, if it has one, into `values`. */
export function packGuest(values: Float64Array, layout: RowLayout, input: number, value: Value): Float64Array {
  const slots = values.length;
  const pair = layout.pairs?.[input];
  if (!pair) return values;
  forEachVisible(slots, layout, pair[1], (slot, index, row) => {
    values[(slot + layout.lanes / 2) % slots] = value(index, row);
  });
  return values;
}

export function packHost(slots: number, layout: RowLayout, input: number, value: Value): Float64Array {
  return packSlots(slots, layout, resultOrder(slots, layout)[input], value);
}
