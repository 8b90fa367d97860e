import { peek } from '../../support/input-file.js';
import type { Line } from '../../support/text-file.js';
import { detectSeparator, lineError, parseCell, type Separator, splitCells, words } from './cells.js';
import { noScores } from './table.js';
import { parseValue, quote } from './value.js';

/** How a table of text is laid out, as its first lines show. */
export interface Layout {
  readonly separator: Separator;
  /** The title and the header. */
  readonly heading: readonly Line[];
  /** True when the header says that the first column names the rows. */
  readonly labelled: boolean;
}

const SAMPLE_LINES = 200;
const SAMPLE_CHARACTERS = 2 ** 25;
/** A header whose first cell is empty, as pandas and R write it, or is a usual name for row labels. */
const LABEL_HEADER = /^ *(?:""|"?(?:#|id|idx|index|row|label|name|unnamed: 0)"? *)?[,;|\t]|^ *(?:id|idx|index|row) /i;
/** R's write.table quotes the row names alone, and gives them no cell in the header. */
const QUOTED_LABEL = /^"[^"]*"[\s,;|][^"]*$/;

const isNumber = (word: string): boolean => parseValue(word) !== undefined;

/** True for 0, 1, 2 and so on, the column names that pandas makes up. */
export function countsColumns(cells: readonly string[]): boolean {
  return cells.length > 1 && cells.every((cell, index) => cell === String(index));
}

/** Returns the layout, and the lines from their start. `lines` has no blank lines or comments. */
export async function detectLayout(lines: AsyncIterable<Line>, name: string): Promise<[Layout, AsyncIterable<Line>]> {
  let count = 0;
  let characters = 0;
  const [sample, all] = await peek(
    lines,
    (line) => ++count >= SAMPLE_LINES || (characters += line.text.length) >= SAMPLE_CHARACTERS,
  );
  const start = findFirstRow(sample);
  const json = sample.find((line, index) => (start < 0 || index <= start) && /^\s*\[\s*(?:\[|-?\d|$)/.test(line.text));
  if (json) throw lineError(name, json, 'JSON must start the file. Remove what comes before it.');
  if (start < 0) throw noScores(name);
  const rows = sample.slice(start);
  const heading = sample.slice(0, start);
  const header = heading.at(-1)?.text ?? '';
  // Labels can hold any separator, so the rows that are all numbers judge, and failing those the header.
  const numeric = rows.map((line) => line.text).filter((text) => words(text).every(isNumber));
  const marked = LABEL_HEADER.test(header) ? (/[,;|\t]/.exec(header)?.[0] as Separator | undefined) : undefined;
  const separator = numeric.length > 0 ? detectSeparator(numeric) : (marked ?? detectSeparator([rows[0].text]));

  const width = splitCells(rows[0].text, separator)?.length ?? 0;
  const headerWidth = splitCells(header, separator)?.length ?? 0;
  const labelled = LABEL_HEADER.test(header)
    ? headerWidth >= width
    : headerWidth > 0 && headerWidth === width - 1 && QUOTED_LABEL.test(rows[0].text);
  for (const line of heading) {
    if (labelled && line === heading.at(-1)) continue;
    if (couldBeRow(splitCells(line.text, separator) ?? [], width)) {
      const cause = `${quote(line.text)} could be a heading or a row with a mistake`;
      throw lineError(name, line, `${cause}. Put # before a heading, and only numbers in a row.`);
    }
  }
  return [{ separator, heading, labelled }, all];
}

function findFirstRow(sample: readonly Line[]): number {
  const isRow = ({ text }: Line, index: number): boolean => {
    const all = words(text);
    if (LABEL_HEADER.test(text) && countsColumns(all.slice(isNumber(all[0]) ? 0 : 1))) return false;
    if (all.every(isNumber)) return true;
    const underLabels = index > 0 && (LABEL_HEADER.test(sample[index - 1].text) || QUOTED_LABEL.test(text));
    const rest = words(text.replace(/[,;|\t]/.test(text) ? /^ *("[^"]*")?[^,;|\t]*/ : /^ *\S*/, ''));
    return underLabels && rest.length > 0 && rest.every(isNumber);
  };
  const first = sample.findIndex(isRow);
  // With no clean row, reading from the likeliest one names the cell that is at fault.
  return first >= 0 ? first : sample.findIndex(({ text }) => /(?:^|[,;|\t"]|\s[-−])\s?[-−+.]?\d/.test(text));
}

/** A line above the rows is skipped only if it is plainly words, since a dropped row would go unnoticed. */
function couldBeRow(cells: readonly string[], width: number): boolean {
  const filled = cells.filter(Boolean);
  const numbers = filled.filter((cell) => parseCell(cell) !== undefined).length;
  const named = filled.filter((cell) => parseCell(cell) === undefined && !/^\W*\d/.test(cell)).length;
  if (cells.length !== width) return numbers > named;
  return named === 0 || numbers > named || (numbers > 0 && named === 1);
}
