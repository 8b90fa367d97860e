// Numbers that may not be scores. Nobody would notice a wrong guess in the result, so each doubt refuses the file and
// names the flag that settles it.
import type { Line } from '../../support/text-file.js';
import { lineError, MAX_LABELS, parseCell } from './cells.js';
import { countsFrom, hasDecimals, isLabelName, isNumber, isWhole, leading } from './labels.js';
import { namesSummary } from './summaries.js';
import { quote } from './value.js';

/** The first rows of a table, less the columns that are known to hold labels. */
export interface TableSample {
  readonly name: string;
  readonly first: Line;
  /** The number in the file of each column, counted from 1. */
  readonly columns: readonly number[];
  readonly skipped: readonly number[];
  /** The name of each column, or nothing. */
  readonly header: readonly string[];
  readonly rows: readonly (readonly string[])[];
}

/** Fewer whole scores count up from 0 or 1 by chance. */
const ENOUGH_TO_COUNT = 4;
const CLASS_NAME = /^(?:class|target|y)$/i;

const counts = (cells: readonly string[]): boolean => countsFrom(0, cells) || countsFrom(1, cells);

/** Whether these whole numbers stand out from the other cells. A spreadsheet writes -7.0 as -7. */
function standOut(wholes: readonly string[], others: readonly string[]): boolean {
  const finite = others.filter((cell) => Number.isFinite(parseCell(cell)));
  const decimals = finite.filter(hasDecimals).length;
  return decimals > 0 && (counts(wholes) || decimals >= 0.75 * finite.length);
}

/** For a table with no header of words: its first line may number the columns. */
export function doubtFirstLine({ name, first, rows }: TableSample): void {
  const cells = rows[0].map((cell) => cell.replace(/^\((\d+)\)$/, '$1'));
  if (!cells.every(isWhole) || new Set(cells).size < cells.length) return;
  // pandas heads a lone column with 0. Any other lone number above wider rows starts a triangle.
  const headsColumn = cells[0] === '0' && rows.every((row) => row.length === 1);
  if ((cells.length === 1 && !headsColumn) || !standOut(cells, rows.slice(1).flat())) return;
  const remedy = `Pass --skip-lines ${first.number} if it is a header, or --skip-lines ${first.number - 1} if it is scores.`;
  throw lineError(name, first, `${quote(first.text)} could be column numbers or scores. ${remedy}`);
}

/** The columns that are named in a series, as `k0,k1`, and the few at either end that are not, as `run` before those. */
function findSeries(header: readonly string[]): { inside: number[]; outside: number[] } {
  const stemOf = (name: string): string => (isNumber(name) ? '0' : name.replace(/\d+/g, '0'));
  const stems = header.map((name) => (/\d/.test(name) ? stemOf(name) : undefined));
  const follows = (index: number): boolean => stems[index] !== undefined && stems[index] === stems[index - 1];
  const inSeries = (index: number): boolean => follows(index) || follows(index + 1);
  const inside = [...header.keys()].filter(inSeries);
  if (inside.length === 0) return { inside, outside: [] };
  const stem = stems[inside.at(-1)!];
  const start = stems.indexOf(stem);
  const end = stems.lastIndexOf(stem);
  // pandas and R turn repeated names into a, a.1, a.2.
  const beyond = [...header.keys()].filter((at) => (at < start || at > end) && stem !== `${header[at]}.0`);
  const isClear = beyond.length <= MAX_LABELS && stems.slice(start, end).every((other) => other === stem);
  // A second series, as in a0,a1,b0,b1, is scores too.
  return { inside, outside: isClear ? beyond.filter((index) => !inSeries(index)) : [] };
}

/** The columns of whole numbers at either end that may number or classify the rows. */
function wholeSuspects({ header, rows }: TableSample): number[] {
  const cellsOf = (index: number): string[] => rows.map((row) => row[index] ?? '');
  const wholeAt = (end: number[]): number[] =>
    end.slice(
      0,
      leading(end, (index) => cellsOf(index).every(isWhole)),
    );
  const indices = [...rows[0].keys()];
  const whole = new Set([indices.slice(0, MAX_LABELS), indices.slice(-MAX_LABELS).reverse()].flatMap(wholeAt));
  const others = whole.size > 0 ? rows.flatMap((row) => row.filter((_, index) => !whole.has(index))) : [];
  const isNamed = (name?: string): boolean => name !== undefined && (isLabelName(name) || CLASS_NAME.test(name));
  // In a table such as 1,2,3 / 2,3,4 every column counts.
  const nextCounts = countsFrom(Number(rows[0][1]), cellsOf(1));
  const firstCounts = rows.length >= ENOUGH_TO_COUNT && counts(cellsOf(0)) && !nextCounts;
  return [...whole].filter(
    (index) =>
      isNamed(header[index]) || (index === 0 && firstCounts) || (rows.length > 1 && standOut(cellsOf(index), others)),
  );
}

/** The columns at either end of a table may number its rows, classify them or sum them up. */
export function doubtColumns(sample: TableSample): void {
  const { name, first, columns, skipped, header, rows } = sample;
  const width = rows[0].length;
  if (width < 2) return;
  const { inside, outside } = findSeries(header);
  const inSeries = new Set(inside);
  const summaries = columns
    .map((_, index) => index)
    .filter((index) => namesSummary(header[index] ?? '', index === width - 1));
  const suspects = new Set([
    ...outside,
    ...summaries,
    ...wholeSuspects(sample).filter((index) => !inSeries.has(index)),
  ]);
  const sorted = [...suspects].filter((index) => index < width).sort((a, b) => a - b);
  if (sorted.length === 0) return;

  const describe = (index: number): string =>
    (columns[index] === 1 ? 'the first column' : `column ${columns[index]}`) +
    (header[index] ? ` (${quote(header[index])})` : '');
  const flag = (list: readonly number[]): string => `--skip-columns ${list.toSorted((a, b) => a - b).join() || 'none'}`;
  const cause = `${sorted.map(describe).join(' and ')} could be ${summaries.length > 0 ? 'a summary' : 'row numbers'} or scores`;
  const without = flag([...skipped, ...sorted.map((index) => columns[index])]);
  throw lineError(name, first, `${cause}. Pass ${without} to leave that out, or ${flag(skipped)} for scores.`);
}

/** A score as it is written with a decimal comma, or without decimals. */
const COMMA_SCORE = String.raw`[-−+]?(?:\d+(?:,\d+)?(?:e[-+]?\d+)?|inf(?:inity)?|∞)|null|none`;
const ONE_SCORE = new RegExp(`^\\s*(?:${COMMA_SCORE})\\s*$`, 'i');
/** Nobody writes a whole number as -0 or 05. */
const HALF_A_NUMBER = /(?:^|[\s,])[-−]0,\d|\d,0\d/;

/** True if each line could be one score, with a comma for its decimals. */
export const couldBeOneColumn = (lines: readonly Line[]): boolean =>
  lines.every(({ text }) => ONE_SCORE.test(text)) && lines.some(({ text }) => text.includes(','));

/** For a table that commas seem to part, with no header for its columns: they may mark decimals. */
export function doubtCommas(name: string, lines: readonly Line[]): void {
  if (lines.some(({ text }) => /[."]/.test(text))) return;
  const halved = lines.find(({ text }) => HALF_A_NUMBER.test(text));
  // One score alone has no softmax worth asking for, so a lone line such as 1,5 is two.
  if (couldBeOneColumn(lines) && (lines.length > 1 || halved)) {
    const line = halved ?? lines.find(({ text }) => text.includes(','))!;
    const remedy = 'Pass --decimal-mark comma for one score, or --separator comma for two.';
    throw lineError(name, line, `${quote(line.text)} could be one score or two. ${remedy}`);
  }
  const mixed = halved ?? lines.find(({ text }) => /\d,\d/.test(text) && /\d,\s+\S/.test(text));
  if (!mixed) return;
  const remedy = 'Part the scores with semicolons if so, or else pass --separator comma.';
  throw lineError(name, mixed, `some commas of ${quote(mixed.text)} could mark decimals. ${remedy}`);
}
