// Numbers that may be labels. Strong signs refuse the file, and weak ones draw a warning, since a table typed by hand
// can show them by chance.
import type { Line } from '../../support/text-file.js';
import { lineError, MAX_LABELS, parseCell } from './cells.js';
import { countsFrom, hasDecimals, isLabelName, isWhole, leading } from './labels.js';
import { quote } from './value.js';

/** The first rows of a table, less the columns that are known to hold labels. */
export interface Sample {
  readonly name: string;
  readonly first: Line;
  /** The number in the file of each column, counted from 1. */
  readonly columns: readonly number[];
  readonly skipped: readonly number[];
  /** The name of each column, or nothing. */
  readonly header: readonly string[];
  readonly rows: readonly (readonly string[])[];
  readonly warn: (message: string) => void;
}

/** Among this many scores that all have decimals, a line or column without any is no chance. Half do if it counts. */
const ENOUGH_DECIMALS = 8;

const counts = (cells: readonly string[]): boolean => countsFrom(0, cells) || countsFrom(1, cells);

/** How sharply whole numbers stand out from the other cells. */
function contrast(others: readonly string[], counting: boolean): 'none' | 'weak' | 'strong' {
  const finite = others.filter((cell) => Number.isFinite(parseCell(cell)));
  const decimals = finite.filter(hasDecimals).length;
  if (decimals === 0) return 'none';
  if (decimals === finite.length && decimals >= ENOUGH_DECIMALS / (counting ? 2 : 1)) return 'strong';
  // A spreadsheet writes -7.0 as -7.
  if (decimals < 0.75 * finite.length) return counting ? 'weak' : 'none';
  return counting && decimals >= ENOUGH_DECIMALS ? 'strong' : 'weak';
}

/** For a table with no header of words: its first line may number the columns. */
export function doubtFirstLine({ name, first, rows, warn }: Sample): void {
  const cells = rows[0].map((cell) => cell.replace(/^\((\d+)\)$/, '$1'));
  if (!cells.every(isWhole) || new Set(cells).size < cells.length) return;
  // pandas heads a lone column with 0. Any other lone number above wider rows starts a triangle.
  const headsColumn = cells[0] === '0' && rows.every((row) => row.length === 1);
  if (cells.length === 1 && !headsColumn) return;
  const others = rows.slice(1).flat();
  const signs = contrast(others, counts(cells));
  const certain = headsColumn ? others.length > 0 && others.every(hasDecimals) : signs === 'strong';
  const header = `--skip-lines ${first.number}`;
  if (certain || (countsFrom(0, cells) && signs !== 'none')) {
    const remedy = `Pass ${header} if it is a header, or --skip-lines ${first.number - 1} if it is scores.`;
    throw lineError(name, first, `${quote(first.text)} could be column numbers or scores. ${remedy}`);
  }
  if (signs !== 'none') warn(`${name}: line ${first.number} is taken as scores. If it is a header, pass ${header}.`);
}

/** The columns at either end whose names are outside the series of the others, as `run` in `run,k0,k1`. */
function outsideSeries(header: readonly string[]): number[] {
  const stems = header.map((name) => (/\d/.test(name) ? name.replace(/\d+/g, '0') : undefined));
  const stem = stems.findLast((candidate, index) => candidate !== undefined && candidate === stems[index - 1]);
  if (stem === undefined) return [];
  const [start, end] = [stems.indexOf(stem), stems.lastIndexOf(stem)];
  if (stems.slice(start, end).some((other) => other !== stem)) return [];
  // pandas and R turn repeated names into a, a.1, a.2.
  const isOutside = (name: string, index: number): boolean => (index < start || index > end) && stem !== `${name}.0`;
  const outside = [...header.keys()].filter((index) => isOutside(header[index], index));
  // A second series, as in a0,a1,b0,b1, is scores too.
  const isAlone = (index: number): boolean =>
    !stems[index] || ![stems[index - 1], stems[index + 1]].includes(stems[index]);
  return outside.length > MAX_LABELS ? [] : outside.filter(isAlone);
}

/** The columns at either end of a table may number or classify its rows. */
export function doubtColumns({ name, first, columns, skipped, header, rows, warn }: Sample): void {
  const width = rows[0].length;
  if (width < 2) return;
  const cellsOf = (index: number): string[] => rows.map((row) => row[index] ?? '');
  const isAll = (pattern: RegExp, index: number): boolean => cellsOf(index).every((cell) => pattern.test(cell));
  const indices = [...rows[0].keys()];
  const wholeAt = (end: number[]): number[] =>
    end.slice(
      0,
      leading(end, (index) => isAll(/^\d+$/, index)),
    );
  const whole = new Set([indices.slice(0, MAX_LABELS), indices.slice(-MAX_LABELS).reverse()].flatMap(wholeAt));
  const others = whole.size > 0 ? rows.flatMap((row) => row.filter((_, index) => !whole.has(index))) : [];
  const odd = outsideSeries(header);

  let certain = rows.length > 1 && odd.some((index) => isAll(/^-?\d+(?:\.0)?$/, index));
  const suspects = new Set(odd);
  for (const index of whole) {
    const cells = cellsOf(index);
    const signs = contrast(others, counts(cells));
    const named = index < header.length && isLabelName(header[index]) && rows.length > 2;
    if (signs === 'none' || rows.length < 2) continue;
    suspects.add(index);
    // A constant column is as likely the score of a reference class.
    const varies = rows.length >= 3 && new Set(cells).size > 1;
    certain ||= named || (varies && (signs === 'strong' || (index === 0 && counts(cells))));
  }
  if (suspects.size === 0) return;

  const sorted = [...suspects].sort((a, b) => a - b);
  const describe = (index: number): string =>
    (columns[index] === 1 ? 'the first column' : `column ${columns[index]}`) +
    (header[index] ? ` (${quote(header[index])})` : '');
  const what = sorted.map(describe).join(' and ');
  const flag = (list: readonly number[]): string => `--skip-columns ${list.toSorted((a, b) => a - b).join() || 'none'}`;
  const remedy = `Pass ${flag([...skipped, ...sorted.map((index) => columns[index])])} for labels`;
  if (!certain) return warn(`${name}: ${what} could be labels, but will be taken as scores. ${remedy}.`);
  throw lineError(name, first, `${what} could be row numbers or scores. ${remedy}, or ${flag(skipped)} for scores.`);
}

/** One score a line, with a decimal comma, looks like two whole numbers. */
export function doubtCommas({ name, first, warn }: Sample, lines: readonly Line[], heading: readonly string[]): void {
  if (lines.length < 2 || heading.length > 1 || !lines.every(({ text }) => /^\s*[-−]?\d+,\d+\s*$/.test(text))) return;
  const remedy = 'Pass --separator semicolon for one score with a decimal comma, or --separator comma for two scores.';
  const message = `${quote(first.text)} could be one score or two. ${remedy}`;
  // Nobody writes a whole number as -0 or 05.
  if (lines.some(({ text }) => /[-−]0,|,0\d/.test(text))) throw lineError(name, first, message);
  warn(`${name}: each line is taken as two scores. ${remedy}`);
}
