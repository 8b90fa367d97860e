import { CiphermaxError } from '../../support/errors.js';
import { writePrivateOutput } from '../../support/output-file.js';
import type { TableShape } from './table.js';

const CHUNK_LENGTH = 2 ** 16;

/** Writes one JSON array with a row on each line, each at its own length. Without a path it goes to standard output. */
export async function writeRows(
  path: string | undefined,
  values: Float64Array,
  shape: TableShape,
  signal?: AbortSignal,
): Promise<void> {
  if (!values.every(Number.isFinite)) {
    throw new CiphermaxError('BAD_RESULT', 'The result is not all finite numbers. Check the keys and the worker.');
  }
  await writePrivateOutput(path, formatRows(values, shape), signal);
}

function* formatRows(values: Float64Array, { rows, dim, lengths }: TableShape): Generator<string> {
  let text = '[';
  for (let row = 0; row < rows; row++) {
    text += `${row > 0 ? ',' : ''}\n[${values.subarray(row * dim, row * dim + (lengths?.[row] ?? dim)).join(',')}]`;
    if (text.length >= CHUNK_LENGTH) {
      yield text;
      text = '';
    }
  }
  yield `${text}\n]\n`;
}
