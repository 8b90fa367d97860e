import { CsvError, parse } from 'csv-parse/sync';
import { CiphermaxError } from '../../support/errors.js';
import type { Line } from '../../support/text-file.js';
import { LIMITS } from './table.js';
import { parseValue } from './value.js';

/** A space stands for any run of white space. Where two fit a file equally well, the earlier one wins. */
export const SEPARATORS = { semicolon: ';', tab: '\t', bar: '|', comma: ',', space: ' ' } as const;
export type Separator = (typeof SEPARATORS)[keyof typeof SEPARATORS];

/** A # opens a comment, except in a spreadsheet's error value and as the name of a column. */
const COMMENT = /(?:^"?|\s)#(?!(?:NAME\?|N\/A|NUM!|DIV\/0!|VALUE!|REF!|NULL!))(?<!^#(?=[,;]\w))/;
/** DOS programs end a file with Ctrl-Z. */
// eslint-disable-next-line no-control-regex
const BLANK = /^[\s,;|"\x1a]*$/;
/** What stands around a table that was copied from Markdown. */
const FENCE = /^\s*```\w*\s*$/;
/** More levels than any index has. It bounds the work on wide tables. */
export const MAX_LABELS = 32;
/** Enough cells to show that a row is too long, with its labels, and no more. */
const MAX_CELLS = LIMITS.dim + MAX_LABELS + 1;
/** Accountants write a negative number in brackets, or with the sign behind it. */
const ACCOUNTING = /^\(\s*([\d.][\d.e+-]*)\s*\)$|^([\d.]+)[-−]$/i;

/** Empty if no cell is left. */
export function withoutComment(line: string): string {
  const comment = line.includes('#') ? line.search(COMMENT) : -1;
  const text = comment < 0 ? line : line.slice(0, comment);
  return BLANK.test(text) || FENCE.test(text) ? '' : text;
}

/** What lies between separators of any kind, for judging a line before the separator is known. */
export function words(text: string): string[] {
  return text.split(/[\s,;|"]+/, MAX_CELLS).filter(Boolean);
}

/** Judges by lines of numbers. A comma comes last, as beside any other separator it is a decimal comma. */
export function detectSeparator(texts: readonly string[]): Separator {
  const marked = ([';', '|'] as const).find((separator) => texts.some((text) => text.includes(separator)));
  if (marked) return marked;
  const spaced = texts.filter((text) => /[^\s,]\s+[^\s,]/.test(text));
  if (spaced.length === 0) return ',';
  // Between tabs, a space before three digits may group thousands, so it must not split the cell.
  const bySpaces = spaced.some((text) => /[^\s,] +(?!\d{3}\b)[^\s,]/.test(text));
  return !bySpaces && spaced.some((text) => text.includes('\t')) ? '\t' : ' ';
}

/** Trimmed and unquoted cells, less the empty ones at the end. Undefined if the quotation marks do not pair up. */
export function splitCells(text: string, separator: Separator): string[] | undefined {
  let cells: string[];
  if (separator === ' ') {
    cells = text.trim().split(/\s+/, MAX_CELLS);
    if (text.includes('"')) cells = text.match(/"[^"]*"(?!\S)|\S+/g)!.map((cell) => cell.replace(/^"(.*)"$/, '$1'));
  } else {
    cells = text.split(separator, MAX_CELLS);
    if (text.includes('"')) {
      try {
        [cells] = parse(text, { delimiter: separator, trim: separator !== '\t', relax_quotes: true });
      } catch (error) {
        if (error instanceof CsvError) return undefined;
        throw error;
      }
    }
  }
  if (/\s/.test(text)) cells = cells.map((cell) => cell.trim());
  // A line that was cut off above keeps its empty cells, so that what follows them is not lost unseen.
  while (cells.length < MAX_CELLS && cells.at(-1) === '') cells.pop();
  return cells;
}

/** Like `parseValue`, with a decimal comma and accounting negatives allowed. */
export function parseCell(cell: string): number | undefined {
  const text = cell.includes(',') ? cell.replace(',', '.') : cell;
  return parseValue(text) ?? parseValue(text.replace(ACCOUNTING, '-$1$2'));
}

export function lineError(name: string, line: Line, message: string): CiphermaxError {
  return new CiphermaxError('BAD_FILE', `${name}, line ${line.number}: ${message}`);
}
