// Finds the separator, the heading and the labels of a table of text from its first lines.
import type { Line } from '../../support/text-file.js';
import { detectSeparator, lineError, type Separator, SEPARATORS, splitCells, words } from './cells.js';
import { couldBeOneColumn, doubtColumns, doubtCommas, doubtFirstLine, type TableSample } from './doubts.js';
import type { ReadFlags } from './flags.js';
import {
  countLabels,
  countsFrom,
  hasDecimals,
  isLabelName,
  isNumber,
  isText,
  isWhole,
  leading,
  textColumnsAtEnd,
} from './labels.js';
import { namesSummary } from './summaries.js';
import { noScores } from './table.js';
import { quote } from './value.js';

export interface TableLayout {
  readonly separator: Separator;
  /** The number of the last line of the title and header, or 0. */
  readonly lastHeading: number;
  /** The columns that hold no scores, counted from 1. */
  readonly skipped: readonly number[];
  /** The number of cells in the first row. */
  readonly width: number;
  /** True when rows share their first label, as in a table of row, column and score. */
  readonly grouped: boolean;
}

type Cells = readonly string[];

/** R's write.table quotes the row names alone, and gives them no cell in the header. */
const QUOTED_LABEL = /^"[^"]*"[\s,;|][^"]*$/;

/** `sample` has no blank lines or comments. `header` is the last line that `--skip-lines` left out. */
export function detectLayout(
  sample: readonly Line[],
  header: Line | undefined,
  name: string,
  flags: ReadFlags,
): TableLayout {
  const separator = flags.separator ? SEPARATORS[flags.separator] : findSeparator(sample, flags.decimalMark);
  const split = (line?: Line): Cells => (line && splitCells(line.text, separator)) ?? [];
  const table = sample.map(split);
  const start = flags.skipLines === undefined ? findFirstRow(sample, table, flags.skipColumns) : 0;
  const json = sample.find((line, index) => (start < 0 || index <= start) && /^\s*\[\s*(?:\[|-?\d|$)/.test(line.text));
  if (json) throw lineError(name, json, 'JSON must start the file. Remove what comes before it.');
  if (start < 0 || sample.length === 0) throw noScores(name);

  const rows = table.slice(start);
  const width = rows[0].length;
  const heading = header ? [split(header)] : table.slice(0, start);
  const names = heading.findLast((cells) => cells.length >= width) ?? [];
  const rowNames = heading.at(-1)?.length === width - 1 && QUOTED_LABEL.test(sample[start].text);
  // Without a header, `a,1,2` above whole numbers is as likely to be one.
  const mayBeLabelled =
    heading.length > 0 || flags.skipLines !== undefined || rows.some((row) => row.some(hasDecimals));
  const labels = mayBeLabelled ? Math.max(countLabels(names, rows), Number(rowNames)) : 0;
  const notes = rows.every((cells) => cells.length === width) ? textColumnsAtEnd(rows).filter((at) => at > labels) : [];
  const skipped = flags.skipColumns ?? [...Array.from({ length: labels }, (_, index) => index + 1), ...notes];
  const kept = <T>(cells: readonly T[]): T[] => cells.filter((_, index) => !skipped.includes(index + 1));

  for (const [index, line] of sample.slice(0, start).entries()) {
    if (isIndexHeader(table, index) || !couldBeRow(kept(table[index]), kept(rows[0]).length)) continue;
    const remedy = `Pass --skip-lines ${sample[start].number - 1} for a heading, or put only numbers in the row.`;
    throw lineError(name, line, `${quote(line.text)} could be a heading or a row with a mistake. ${remedy}`);
  }
  const columns = kept(rows[0].map((_, index) => index + 1));
  const isTotal = (cells: Cells): boolean => skipped.some((column) => namesSummary(cells[column - 1] ?? '', false));
  const scores: TableSample = {
    name,
    first: sample[start],
    columns,
    skipped,
    header: kept(names),
    rows: rows.filter((cells, index) => index === 0 || !isTotal(cells)).map(kept),
  };
  const commasAreSettled = flags.separator || flags.decimalMark === 'point' || names.length > 1;
  if (separator === ',' && !commasAreSettled) doubtCommas(name, sample.slice(start));
  if (flags.skipLines === undefined && names.length === 0) doubtFirstLine(scores);
  if (!flags.skipColumns) doubtColumns(scores);
  const grouped = labels > 1 && !flags.skipColumns && new Set(rows.map((cells) => cells[0])).size < rows.length;
  return { separator, lastHeading: sample[start - 1]?.number ?? 0, skipped, width, grouped };
}

/** Labels can hold any separator, so lines that are all numbers judge. Failing those, what yields numbers. */
function findSeparator(sample: readonly Line[], decimalMark: ReadFlags['decimalMark']): Separator {
  const numeric = sample.filter(({ text }) => words(text).every(isNumber));
  if (decimalMark === 'comma' && couldBeOneColumn(numeric)) return ';';
  if (numeric.length > 0) return detectSeparator(numeric.map(({ text }) => text));
  // The later lines are rows, where the earlier ones may be titles.
  const rows = sample.slice(sample.length >> 1).map(({ text }) => text);
  const numbersBy = (separator: Separator): number =>
    rows
      .filter((text) => text.includes(separator))
      .flatMap((text) => splitCells(text, separator) ?? [])
      .filter((cell) => !cell.endsWith(',') && isNumber(cell)).length;
  // Spaces also stand in labels such as `item 3`, and commas in numbers.
  const marked = ([';', '\t', '|'] as const).find((separator) => numbersBy(separator) > 0);
  return marked ?? (numbersBy(' ') > numbersBy(',') ? ' ' : ',');
}

/** A header that opens with the name of an index. Its other names may be numbers, as in `,1,2,3` or `id,0,1`. */
function isIndexHeader(table: readonly Cells[], index: number): boolean {
  const cells = table[index];
  const names = cells.slice(leading(cells, (cell) => !isNumber(cell)));
  const below = table.slice(index + 1);
  if (cells.length === 0 || names.length === cells.length || below.length === 0) return false;
  if (names.length === 0) return isLabelName(cells[0]);
  // Under a full header of words, a row may well have the label `name`, or none.
  const above = table[index - 1] ?? [];
  if (above.length >= cells.length && !above.some(isNumber) && (cells[0] !== '' || !names.every(isWhole))) return false;
  // An empty first cell could also be a missing score, but then scores would stand below it.
  if (cells[0] === '') return countsFrom(0, names) || !below.some((row) => hasDecimals(row[0] ?? ''));
  if (isLabelName(cells[0])) return names.every((name) => isWhole(name) || !isNumber(name));
  return countsFrom(0, names) && below.some((row) => row.some(hasDecimals));
}

function findFirstRow(sample: readonly Line[], table: readonly Cells[], skipped?: readonly number[]): number {
  const isCandidate = table.map((cells, index) => cells.some(isNumber) && !isIndexHeader(table, index));
  const candidates = table.filter((_, index) => isCandidate[index]);
  const width = candidates.at(-1)?.length;
  // A title such as `layer 3` looks like a labelled row, but is seldom as wide as one.
  const alike = candidates.filter((cells) => cells.length === width);
  const textLabels = Math.min(countLabels([], candidates), countLabels([], alike));
  const notes = textColumnsAtEnd(alike);
  const isRow = (cells: Cells, index: number): boolean => {
    const above = table[index - 1] ?? [];
    const underHeader = above.length >= cells.length && !isCandidate[index - 1];
    const quoted = above.length > 0 && QUOTED_LABEL.test(sample[index].text);
    const unnamedLabels = cells.length === width ? textLabels : 0;
    const labels = underHeader ? countLabels(above, candidates) : unnamedLabels;
    const scores = cells.filter((_, at) =>
      skipped ? !skipped.includes(at + 1) : at >= Math.max(labels, +quoted) && !notes.includes(at + 1),
    );
    return isCandidate[index] && scores.some(isNumber) && scores.every((cell) => cell === '' || isNumber(cell));
  };
  const first = table.findIndex(isRow);
  if (first >= 0) return first;
  // With no clean row, reading from the likeliest one names the cell that is at fault.
  const likeliest = sample.findIndex(({ text }) => /(?:^|[,;|\t"]|\s[-−])\s?[-−+.]?\d/.test(text));
  return likeliest >= 0 ? likeliest : isCandidate.indexOf(true);
}

/** A line above the rows is skipped only if it is plainly words, since a dropped row would go unnoticed. */
function couldBeRow(cells: Cells, width: number): boolean {
  const numbers = cells.filter(isNumber).length;
  const named = cells.filter((cell) => cell !== '' && !isNumber(cell) && (!/^\W*\d/.test(cell) || isDate(cell))).length;
  if (cells.length !== width) return numbers > named;
  return named === 0 || numbers > named || (numbers > 0 && named === 1);
}

const isDate = (cell: string): boolean => isText(cell) && /^\d+[-/]\d+[-/]\d+/.test(cell);
