import { CiphermaxError } from '../../support/errors.js';
import { peek } from '../../support/input-file.js';
import { type Line, splitLines } from '../../support/text-file.js';
import { lineError, parseCell, splitCells, withoutComment } from './cells.js';
import { DecimalMarks, ungroup } from './decimal-marks.js';
import type { ReadFlags } from './flags.js';
import { isNumber, isText } from './labels.js';
import { detectLayout, type Layout } from './layout.js';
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
const SUMMARY = /^(?:(?:grand )?totals?|sum|mean|average|all):?$/i;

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
    for await (const { text: whole, number } of splitLines(texts, name, LIMITS.lineLength)) {
      const text = withoutComment(whole);
      if (number <= (flags.skipLines ?? 0)) header = text ? { text, number } : header;
      else if (text || (whole.includes('#') && sample.length > 0)) yield { text, number, whole };
    }
  }
  const [, lines] = await peek(tableLines(), (line) => {
    if (line.text) sample.push(line);
    characters += line.whole.length + LINE_OVERHEAD;
    const limit = sample.length < FEW_LINES ? SAMPLE_CHARACTERS.most : SAMPLE_CHARACTERS.enough;
    return sample.length >= SAMPLE_LINES || characters >= limit;
  });
  const layout = detectLayout(sample, header, { name, flags, warn });
  const table = await readRows(lines, layout, name, flags, warn);

  const { lastHeading, skipped } = layout;
  if (lastHeading > 0) warn(`${name}: the text up to line ${lastHeading} is taken as a heading.`);
  if (!flags.skipColumns && skipped.length > 0) {
    warn(
      `${name}: ${skipped.length > 1 ? `columns ${skipped.join(', ')} are` : `column ${skipped[0]} is`} taken as row labels.`,
    );
  }
  // In a table, unlike JSON, a short row may be a cut file or a lost cell.
  if (table.lengths) warn(`${name}: the rows differ in length, and each is taken at its own.`);
  if (table.dim > 1 || table.rows === 1 || table.lengths || flags.transpose) return table;
  if (layout.grouped) {
    const cause = 'has one score a line under repeated labels, so it could hold one row or several';
    throw new CiphermaxError('BAD_FILE', `${name} ${cause}. Pass --transpose for one, or save each row on a line.`);
  }
  warn(`${name}: its one column of ${table.rows} scores is taken as one row.`);
  return transpose(table, name);
}

async function readRows(
  lines: AsyncIterable<TableLine>,
  layout: Layout,
  name: string,
  { decimalMark }: ReadFlags,
  warn: (message: string) => void,
): Promise<ScoreTable> {
  const table = new TableBuilder(name);
  const marks = new DecimalMarks(name, layout.separator, decimalMark);
  const skipped = new Set(layout.skipped);
  let lastLabel = '';
  for await (const line of lines) {
    const text = hasHashInLabel(line, layout) ? line.whole : line.text;
    if (line.number <= layout.lastHeading || !text) continue;
    const cells = splitCells(text, layout.separator);
    if (!cells) throw lineError(name, line, 'a quotation mark is not closed. Close or remove it.');
    if (skipped.has(1)) {
      if (cells.length === 1 && isText(cells[0]) && !text.includes(layout.separator)) {
        throw lineError(name, line, `${quote(text)} has no scores. Put # before a note.`);
      }
      lastLabel = cells[0] ?? '';
    }
    // A short row ends in empty cells, which a label on their right would keep.
    while (skipped.has(cells.length) || (skipped.size > 0 && cells.at(-1) === '')) cells.pop();
    for (let column = 1; column <= cells.length; column++) {
      if (skipped.has(column)) continue;
      const cell = ungroup(cells[column - 1], decimalMark);
      const value = parseCell(cell);
      if (!isScore(value)) {
        const place = `${name}, line ${line.number} (row ${table.row}, column ${table.column})`;
        throw notAScore(place, cell, hintFor(cell, [...skipped, column]));
      }
      marks.observe(cell, line);
      table.push(value);
    }
    table.endRow();
  }
  marks.finish();
  if (SUMMARY.test(lastLabel)) warn(`${name}: the last row, ${quote(lastLabel)}, is taken as scores like the others.`);
  return table.finish();
}

/** True for a full row whose label would pass for the start of a comment. */
function hasHashInLabel({ text, whole }: TableLine, { separator, skipped, width }: Layout): boolean {
  if (text === whole || skipped.length === 0 || !HASH_LABEL.test(whole.trimStart())) return false;
  const cells = splitCells(whole, separator) ?? [];
  return cells.length === width && cells.every((cell, index) => skipped.includes(index + 1) || isNumber(cell));
}

function hintFor(cell: string, columns: readonly number[]): string | undefined {
  if (isText(cell)) return `If that column holds labels, pass --skip-columns ${columns.join()}.`;
  return /\d[.,]\d{3}[.,]\d/.test(cell) ? 'To group thousands, pass --decimal-mark point or comma.' : undefined;
}
