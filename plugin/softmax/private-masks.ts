// The worker sees every mask, so no mask may say more of a prompt than its length.
import { unsupported } from '../../models/onnx/graph.js';
import type { Tensors } from '../../models/onnx/runtime.js';
import { CiphermaxError } from '../../support/errors.js';
import type { Sessions } from './calibrate.js';

export interface PaddingRule {
  readonly token?: unknown;
  /** Whether the host, given no mask, makes one that hides this token. */
  readonly hostInfersMask?: boolean;
}

/**
 * Refuses a model whose masks depend on the contents of an input. A mask may hide the token that pads: at the ends of a
 * row that shows only its length, and a row that has the token anywhere else is refused when it comes.
 */
export function refusePrivateMasks(sessions: Sessions, { token: padToken, hostInfersMask }: PaddingRule = {}): void {
  for (const hooked of sessions.values()) {
    const { maskDependences } = hooked.split;
    const found = maskDependences.find(({ token }) => token === undefined || token !== padToken);
    if (found) {
      const what = found.token === undefined ? 'the contents of its inputs' : `where the token ${found.token} stands`;
      throw unsupported(
        `a mask depends on ${what} (through "${found.input}"), and the worker would see that mask in the clear`,
        'Export it so that its masks come from an input such as attention_mask, or use another model.',
      );
    }
    if (typeof padToken !== 'number') continue;
    hooked.checkFeeds = (feeds) => {
      const graphHides = maskDependences.some(({ input }) => innerPlaces(feeds[input], padToken).length > 0);
      if (graphHides || (hostInfersMask && hidesInnerPadding(feeds, padToken))) throw paddingInside();
    };
  }
}

function hidesInnerPadding({ input_ids: ids, attention_mask: mask }: Tensors, padToken: number): boolean {
  if (!ids || ids.data.length !== mask?.data.length) return false;
  return innerPlaces(ids, padToken).some((place) => Number(mask.data[place]) === 0);
}

/** The places at which the token stands with other tokens before and after it in its row. */
function innerPlaces({ data, dims }: Tensors[string], token: number): number[] {
  const ids = Array.from(data, Number);
  const length = dims.at(-1) ?? 1;
  const places: number[] = [];
  for (let start = 0; start < ids.length; start += length) {
    const row = ids.slice(start, start + length);
    const first = row.findIndex((id) => id !== token);
    const last = row.findLastIndex((id) => id !== token);
    for (let i = first + 1; i < last; i++) if (row[i] === token) places.push(start + i);
  }
  return places;
}

function paddingInside(): CiphermaxError {
  const cause = "The text holds the model's padding token, and its mask would show the worker where";
  return new CiphermaxError('BAD_ARGUMENT', `${cause}. Take that token out of the text.`);
}
