// What a header and the cells under it say about columns that name the rows.
import { MAX_LABELS, parseCell } from './cells.js';

/** What pandas and R write above an index, and the usual names for one. */
const LABEL_NAME = /^(?:|#|id|idx|index|row|label|name|unnamed: ?[\d._a-z]+|level_\d+|__index_level_\d+__)$/i;
const ID_NAME = /[_ .-](?:[iI][dD]|[iI]dx|[iI]ndex|[nN]ame)$|[a-z](?:Id|ID|Idx|Index)$/;
/** A number with a unit or a typing mistake, a spreadsheet's error, or the dots of a shortened table. */
const SPOILT_SCORE = /^\W*\w?\d*[.,]\d|^\W*\d[\d\s']*\W*[a-z]?$|^#[A-Z/0]+[?!A]$|^(?:\.\.+|…)$/i;

export const isNumber = (cell: string): boolean => parseCell(cell) !== undefined;
export const isWhole = (cell: string): boolean => /^\d+$/.test(cell);
export const hasDecimals = (cell: string): boolean => /\d[.,](?!#)|[.,]\d|\de-/i.test(cell) && isNumber(cell);
export const isText = (cell: string): boolean => cell !== '' && !isNumber(cell) && !SPOILT_SCORE.test(cell);
export const isLabelName = (cell: string): boolean => LABEL_NAME.test(cell) || ID_NAME.test(cell);

/** True for `first`, `first` + 1 and so on. */
export function countsFrom(first: number, cells: readonly string[]): boolean {
  return cells.length > 1 && cells.every((cell, index) => cell === String(first + index));
}

/** How many items at the start pass the test. */
export function leading<T>(items: readonly T[], test: (item: T, index: number) => boolean): number {
  const end = items.findIndex((item, index) => !test(item, index));
  return end < 0 ? items.length : end;
}

/**
 * How many leading columns hold labels: up to the last that has a label's name or mostly text. Whole numbers may lie
 * between, as in `layer,token`. Decimals may not, since they could be scores.
 */
export function countLabels(header: readonly string[], rows: readonly (readonly string[])[]): number {
  const width = Math.min(MAX_LABELS, Math.max(...rows.map((cells) => cells.length - 1)));
  let count = 0;
  for (let column = 0; column < width; column++) {
    const cells = rows.map((row) => row[column] ?? '');
    const name = header.at(column);
    // Above fractions, `price_index` heads scores, and so does a token such as `name` after the first column.
    const fractional = cells.some((cell) => isNumber(cell) && !Number.isInteger(parseCell(cell)));
    const isSure = name !== undefined && LABEL_NAME.test(name) && (column === 0 || !/^[a-z]+$/i.test(name));
    const named = isSure || (name !== undefined && isLabelName(name) && !fractional && column === count);
    if (named || cells.filter(isText).length > cells.length / 2) count = column + 1;
    else if (!cells.every((cell) => cell === '' || isWhole(cell))) break;
  }
  return count;
}

/** The columns on the right, counted from 1, that hold text and no number. The rows are equally wide. */
export function textColumnsAtEnd(rows: readonly (readonly string[])[]): number[] {
  if (rows.length < 2) return [];
  const width = rows[0].length;
  const columns = Array.from({ length: Math.min(MAX_LABELS, width) }, (_, back) => width - back);
  const count = leading(columns, (column) => rows.every((cells) => isText(cells[column - 1])));
  return columns.slice(0, count).reverse();
}
