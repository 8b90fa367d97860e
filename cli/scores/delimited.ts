import { CiphermaxError } from '../../support/errors.js';
import { type Line, splitLines } from '../../support/text-file.js';
import { content, lineError, parseCell, type Separator, splitCells } from './cells.js';
import { countsColumns, detectLayout } from './layout.js';
import { LIMITS, type ScoreTable, TableBuilder } from './table.js';
import { isScore, notAScore, quote } from './value.js';

/** Reads CSV, TSV or space-separated text. `warn` hears of whatever is left out. */
export async function readDelimited(
  texts: AsyncIterable<string>,
  name: string,
  warn: (message: string) => void,
): Promise<ScoreTable> {
  const [layout, lines] = await detectLayout(contentLines(texts, name), name);
  const lastHeading = layout.heading.at(-1)?.number ?? 0;
  const table = new TableBuilder(name);
  const marks = new DecimalMarks(name, layout.separator);
  const numbering = new Numbering();
  for await (const line of lines) {
    if (line.number <= lastHeading) continue;
    const cells = splitCells(line.text, layout.separator);
    if (!cells) throw lineError(name, line, 'a quotation mark is not closed. Close or remove it.');
    if (layout.labelled) cells.shift();
    else numbering.observe(cells, line);
    for (const cell of cells) {
      const value = parseCell(cell);
      if (!isScore(value)) {
        throw notAScore(`${name}, line ${line.number} (row ${table.row}, column ${table.column})`, cell);
      }
      marks.observe(cell, line);
      table.push(value);
    }
    table.endRow();
  }
  marks.finish();
  if (marks.anyFraction) numbering.refuse(name);

  const result = table.finish();
  if (lastHeading > 0) warn(`${name}: the text up to line ${lastHeading} is taken as a heading.`);
  if (layout.labelled) warn(`${name}: the first column is taken as row labels.`);
  // In a table, unlike JSON, a short row may be a cut file or a lost cell.
  if (result.lengths) warn(`${name}: the rows differ in length, and each is taken at its own.`);
  return result;
}

async function* contentLines(texts: AsyncIterable<string>, name: string): AsyncGenerator<Line> {
  for await (const line of splitLines(texts, name, LIMITS.lineLength)) {
    const kept = content(line);
    if (kept) yield kept;
  }
}

/** Notices a first line or a first column that only counts. Beside fractions, those are seldom scores. */
class Numbering {
  private first?: Line;
  private ofColumns = false;
  private ofRows = true;
  private start = 0;
  private rows = 0;

  observe(cells: readonly string[], line: Line): void {
    if (!this.first) {
      this.first = line;
      this.ofColumns = countsColumns(cells);
      this.start = cells[0] === '1' ? 1 : 0;
    }
    this.ofRows &&= cells[0] === String(this.start + this.rows++);
  }

  refuse(name: string): void {
    if (!this.first) return;
    const otherwise = 'or write the first score with decimals';
    if (this.ofColumns) {
      const cause = `${quote(this.first.text)} could be column numbers or scores`;
      throw lineError(name, this.first, `${cause}. Put # before a header, ${otherwise}.`);
    }
    if (this.ofRows && this.rows >= 3) {
      const cause = 'the first column could be row numbers or scores';
      throw lineError(name, this.first, `${cause}. Remove row numbers, ${otherwise}.`);
    }
  }
}

/** Makes sure that a file's commas and points mark decimals, and not thousands. */
class DecimalMarks {
  private point?: string;
  private comma?: string;
  private commaIsDecimal: boolean;

  constructor(
    private readonly name: string,
    separator: Separator,
  ) {
    // Spreadsheets separate with semicolons just where the comma is taken by decimals.
    this.commaIsDecimal = separator === ';';
  }

  get anyFraction(): boolean {
    return Boolean(this.point ?? this.comma);
  }

  observe(cell: string, line: Line): void {
    if (cell.includes(',')) {
      this.comma ??= `${quote(cell)} on line ${line.number}`;
      this.commaIsDecimal ||= !/^\D?[1-9]\d{0,2},\d{3}$/.test(cell);
    } else if (!this.point && /\d\.(?!#)|\.\d/.test(cell)) {
      this.point = `${quote(cell)} on line ${line.number}`;
    }
    if (this.point && this.comma) this.refuse(`${this.point} has a point, and ${this.comma} has a comma`);
  }

  finish(): void {
    if (this.comma && !this.commaIsDecimal) this.refuse(`the comma of ${this.comma} could mark decimals or thousands`);
  }

  private refuse(cause: string): never {
    const remedy = 'Use decimal points throughout, and no thousands separators.';
    throw new CiphermaxError('BAD_FILE', `${this.name}: ${cause}. ${remedy}`);
  }
}
