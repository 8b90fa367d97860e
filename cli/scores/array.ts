// What the binary formats share: choosing one array of several, and turning it into rows.
import { CiphermaxError } from '../../support/errors.js';
import { checkTableSize, noScores, type ScoreTable } from './table.js';
import { isScore, notAScore, quote } from './value.js';

const LISTED_NAMES = 20;

/** The array that `--array` names, or the only one. */
export function chooseArray<T>(arrays: ReadonlyMap<string, T>, file: string, wanted?: string): T {
  const names = [...arrays.keys()];
  if (names.length === 0) throw noScores(file);
  const chosen = wanted === undefined && names.length > 1 ? undefined : arrays.get(wanted ?? names[0]);
  if (chosen !== undefined) return chosen;
  const more = names.length > LISTED_NAMES ? ` and ${names.length - LISTED_NAMES} more` : '';
  const list = names.slice(0, LISTED_NAMES).map((name) => JSON.stringify(name.slice(0, 200)));
  const cause = wanted === undefined ? `holds ${names.length} arrays` : `has no array ${quote(wanted)}`;
  throw new CiphermaxError('BAD_ARGUMENT', `${file} ${cause}. Pass --array with one of ${list.join(', ')}${more}.`);
}

/** The last axis runs along a row, and the others count the rows. Refuses a shape over the limits. */
export function rowsAndDim(name: string, shape: readonly number[]): [rows: number, dim: number] {
  if (shape.includes(0)) throw noScores(name);
  const rows = shape.slice(0, -1).reduce((product, length) => product * length, 1);
  const dim = shape.at(-1) ?? 1;
  checkTableSize(name, rows, dim);
  return [rows, dim];
}

export function checkScores(name: string, table: ScoreTable): ScoreTable {
  const { scores, dim } = table;
  const at = scores.findIndex((value) => !isScore(value));
  if (at < 0) return table;
  throw notAScore(`${name}, row ${Math.floor(at / dim) + 1}, column ${(at % dim) + 1}`, String(scores[at]));
}
