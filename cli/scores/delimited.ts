import { CiphermaxError } from '../../support/errors.js';
import { peek } from '../../support/input-file.js';
import { type Line, splitLines } from '../../support/text-file.js';
import { lineError, parseCell, splitCells, withoutComment } from './cells.js';
import { DecimalMarks, ungroup } from './decimal-marks.js';
import type { ReadFlags } from './flags.js';
import { isNumber, isText } from './labels.js';
import { detectLayout, type TableLayout } from './layout.js';
import { namesSummary, type LabelledRow, SummaryFilter } from './summaries.js';
import { LIMITS, type ScoreTable, TableBuilder, transpose } from './table.js';
import { isScore, notAScore, quote } from './value.js';

const SAMPLE_LINES = 200;
/** Of long lines a few are enough: a title, a header and two rows. */
const FEW_LINES = 4;
const SAMPLE_CHARACTERS = { enough: 2 ** 21, most: 2 ** 25 };
/** About what it costs in memory to hold a line, beside its text. */
const LINE_OVERHEAD = 64;
/** Tokens that start like a comment: WordPiece's `##ing`, the sign itself, and any in quotation marks. */
const HASH_LABEL = /^(?:##[^\s#]|#[,;|\t]|[^#])/;
/** After this many rows of one length, a last one that is short and has no line end is no chance. */
const ENOUGH_EVEN_ROWS = 3;

/** `text` has no comment, and is empty if no cell is left. */
interface TableLine extends Line {
  readonly whole: string;
}

/** Reads CSV, TSV or space-separated text. `warn` hears of whatever is left out. */
export async function readDelimited(
  texts: AsyncIterable<string>,
  name: string,
  flags: ReadFlags,
  warn: (message: string) => void,
): Promise<ScoreTable> {
  const sample: Line[] = [];
  let header: Line | undefined;
  let characters = 0;
  async function* tableLines(): AsyncGenerator<TableLine> {
    for await (const { text: whole, number, unended } of splitLines(texts, name, LIMITS.lineLength)) {
      const text = withoutComment(whole);
      if (number <= (flags.skipLines ?? 0)) header = text ? { text, number } : header;
      else if (text || (whole.includes('#') && sample.length > 0)) yield { text, number, unended, whole };
    }
  }
  const [, lines] = await peek(tableLines(), (line) => {
    if (line.text) sample.push(line);
    characters += line.whole.length + LINE_OVERHEAD;
    const limit = sample.length < FEW_LINES ? SAMPLE_CHARACTERS.most : SAMPLE_CHARACTERS.enough;
    return sample.length >= SAMPLE_LINES || characters >= limit;
  });
  const layout = detectLayout(sample, header, name, flags);
  const table = await readRows(lines, layout, name, flags);

  const { lastHeading, skipped } = layout;
  if (lastHeading > 0) warn(`${name}: the text up to line ${lastHeading} is taken as a heading.`);
  if (!flags.skipColumns && skipped.length > 0) {
    const columns = skipped.length > 1 ? `columns ${skipped.join(', ')} are` : `column ${skipped[0]} is`;
    warn(`${name}: ${columns} taken as row labels.`);
  }
  if (table.lengths) warn(`${name}: the rows differ in length, and each is taken at its own.`);
  if (table.dim > 1 || table.rows === 1 || table.lengths || flags.transpose) return table;
  if (layout.grouped) {
    const cause = 'has one score a line under repeated labels, so it could hold one row or several';
    throw new CiphermaxError('BAD_FILE', `${name} ${cause}. Pass --transpose for one, or save each row on a line.`);
  }
  warn(`${name}: its one column of ${table.rows} scores is taken as one row.`);
  return transpose(table, name);
}

/** Undefined for a line that is no row. */
function splitRow(
  line: TableLine,
  layout: TableLayout,
  skipped: ReadonlySet<number>,
  name: string,
): LabelledRow | undefined {
  const text = hasHashInLabel(line, layout) ? line.whole : line.text;
  if (line.number <= layout.lastHeading || !text) return undefined;
  const cells = splitCells(text, layout.separator);
  if (!cells) throw lineError(name, line, 'a quotation mark is not closed. Close or remove it.');
  if (skipped.has(1) && cells.length === 1 && isText(cells[0]) && !text.includes(layout.separator)) {
    throw lineError(name, line, `${quote(text)} has no scores. Put # before a note.`);
  }
  const labels = layout.skipped.map((column) => cells[column - 1] ?? '');
  // A short row ends in empty cells, which a label on their right would keep.
  while (skipped.has(cells.length) || (skipped.size > 0 && cells.at(-1) === '')) cells.pop();
  return { line, cells, labels };
}

async function readRows(
  lines: AsyncIterable<TableLine>,
  layout: TableLayout,
  name: string,
  { decimalMark, totals }: ReadFlags,
): Promise<ScoreTable> {
  const builder = new TableBuilder(name);
  const marks = new DecimalMarks(name, layout.separator, decimalMark);
  const skipped = new Set(layout.skipped);
  let last: Line | undefined;
  const summaries = new SummaryFilter(name, totals, ({ line, cells }) => {
    for (let column = 1; column <= cells.length; column++) {
      if (skipped.has(column)) continue;
      const cell = ungroup(cells[column - 1], decimalMark);
      const value = parseCell(cell);
      if (!isScore(value)) {
        const place = `${name}, line ${line.number} (row ${builder.row}, column ${builder.column})`;
        throw notAScore(place, cell, hintFor(cell, [...skipped, column]));
      }
      marks.observe(cell, line);
      builder.push(value);
    }
    builder.endRow();
    last = line;
  });
  for await (const line of lines) {
    const row = splitRow(line, layout, skipped, name);
    if (row) summaries.take(row);
  }
  summaries.finish();
  marks.finish();
  const table = builder.finish();
  if (last?.unended && onlyLastIsShort(table)) {
    const remedy = 'Save it again, or end the line if it is whole.';
    throw lineError(name, last, `the last row alone is short, so the file may be cut short. ${remedy}`);
  }
  return table;
}

const onlyLastIsShort = ({ rows, dim, lengths }: ScoreTable): boolean =>
  rows > ENOUGH_EVEN_ROWS && lengths?.findIndex((length) => length < dim) === rows - 1;

/** True for a full row whose label would pass for the start of a comment. */
function hasHashInLabel({ text, whole }: TableLine, { separator, skipped, width }: TableLayout): boolean {
  if (text === whole || skipped.length === 0 || !HASH_LABEL.test(whole.trimStart())) return false;
  const cells = splitCells(whole, separator) ?? [];
  return cells.length === width && cells.every((cell, index) => skipped.includes(index + 1) || isNumber(cell));
}

function hintFor(cell: string, columns: readonly number[]): string | undefined {
  if (namesSummary(cell, true)) return 'If the row sums up the others, put # before it.';
  if (isText(cell)) return `If that column holds labels, pass --skip-columns ${columns.join()}.`;
  return /\d[.,]\d{3}[.,]\d/.test(cell) ? 'To group thousands, pass --decimal-mark point or comma.' : undefined;
}
