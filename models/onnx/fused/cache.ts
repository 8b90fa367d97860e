// The two layouts of GroupQueryAttention's cache. Counts that differ within a batch are [batch, 1, 1, 1].
import type { NodeWriter, NodeInput } from './node-writer.js';

export interface CacheStep {
  /** One of the past tensors, for its shape. */
  readonly stored: string;
  /** How many positions each sequence had before this step's queries, and how many it has now. */
  readonly past: string;
  readonly lengths: string;
  /** How many new keys there are. A layer that reads another layer's cache has none. */
  readonly added: string;
  /** The longest of the lengths. */
  readonly total: string;
}

export interface KeyValueCache {
  /** How many of each sequence's first positions the cache has dropped. */
  readonly dropped: NodeInput;
  /** The rows that attention reads, and those that the next step gets. */
  update(cached: string, fresh: string): { readonly read: string; readonly present: string };
}

/** Row i holds position i. The buffer may be longer than the text, and grows when it is not. */
export function fullCache(b: NodeWriter, { stored, past, lengths, added, total }: CacheStep): KeyValueCache {
  const kept = b.where(b.equal(added, 0), lengths, past);
  const places = b.count(b.max(total, b.dim(stored, 2)), 3);
  return {
    dropped: 0,
    update(cached, fresh) {
      const present = joinRows(b, cached, kept, fresh, places);
      return { read: b.slice(present, 2, 0, total), present };
    },
  };
}

/**
 * `sliding_window_cache`: the buffer keeps its size. When it overflows it drops its oldest rows in blocks of
 * capacity - window + 1, the most that still leaves a whole window.
 */
export function windowCache(
  b: NodeWriter,
  { stored, past, lengths, added, total }: CacheStep,
  window: number,
): KeyValueCache {
  // transformers.js starts with an empty cache, which then gets the least capacity that works.
  const capacity = b.max(b.dim(stored, 2), window);
  const block = b.sub(capacity, window - 1);
  const droppedAt = (length: string): string =>
    b.mul(block, b.div(b.add(b.max(b.sub(length, capacity), 0), b.sub(block, 1)), block));
  const dropped = droppedAt(past);
  const kept = b.sub(past, dropped);
  const readPlaces = b.count(b.min(total, b.add(capacity, added)), 3);
  const presentPlaces = b.add(b.count(capacity, 3), b.sub(droppedAt(lengths), dropped));
  return {
    dropped,
    update: (cached, fresh) => ({
      read: joinRows(b, cached, kept, fresh, readPlaces),
      present: joinRows(b, cached, kept, fresh, presentPlaces),
    }),
  };
}

/** The rows at `places` of: each sequence's first `kept` cached rows, then the fresh rows, then zeros. */
function joinRows(b: NodeWriter, cached: string, kept: string, fresh: string, places: string): string {
  const [batch, heads, stored, headSize] = [0, 1, 2, 3].map((axis) => b.dim(cached, axis));
  const added = b.dim(fresh, 2);
  // Each head's rows are gathered from [stored rows, added rows, one row of zeros].
  const zeroRow = b.add(stored, added);
  const offset = b.sub(places, kept);
  const rows = b.where(b.less(places, kept), places, b.where(b.less(offset, added), b.add(offset, stored), zeroRow));
  const firstRows = b.mul(b.reshape(b.count(b.mul(batch, heads), 3), [batch, heads, 1]), b.add(zeroRow, 1));
  const indices = b.add(firstRows, b.reshape(rows, [0, 1, -1]));
  const zeros = b.op('ConstantOfShape', [b.shape([batch, heads, 1, headSize])]);
  return b.op('Gather', [b.reshape(b.concat([b.input(cached), fresh, zeros], 2), [-1, headSize]), indices]);
}
