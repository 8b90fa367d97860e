// Prompts in CSV or TSV, under a header row that names their column.
import { CsvError, type Info, parse } from 'csv-parse/sync';
import { CiphermaxError } from '../../support/errors.js';
import { type Entry, type EntryForm, fieldName, otherFields, PAIR_FIELD } from './fields.js';

const SEPARATORS = [',', ';', '\t', '|'];
/** A title and notes may stand above the header. */
const MAX_HEADER_LINE = 20;
/** Text never holds it, so with it a whole line is one cell. */
const NO_SEPARATOR = '\0';

export interface Header {
  /** Counted from 1. */
  readonly line: number;
  readonly separator: string;
  readonly columns: readonly string[];
  /** Of the column with the prompts. */
  readonly name: string;
}

export function findHeader(lines: readonly string[], { names }: EntryForm): Header | undefined {
  for (const [index, text] of lines.slice(0, MAX_HEADER_LINE).entries()) {
    const columnsAt = (separator: string): string[] =>
      text.split(separator).map((cell) => fieldName(cell.trim().replace(/^"(.*)"$/, '$1')));
    for (const name of names) {
      const separator = [NO_SEPARATOR, ...SEPARATORS].find((candidate) => columnsAt(candidate).includes(name));
      if (separator) return { line: index + 1, separator, columns: columnsAt(separator), name };
    }
  }
  return undefined;
}

export function readPromptTable(
  lines: readonly string[],
  name: string,
  form: EntryForm,
  warn: (message: string) => void,
): Entry[] {
  if (lines.every((line) => !line.trim())) return [];
  const header = findHeader(lines, form);
  if (!header) {
    const [usual] = form.names;
    const remedy = `Add a header row such as \`id,${usual}\`, or use --format text for one ${usual} a line.`;
    throw new CiphermaxError('BAD_FILE', `${name} has no column named "${usual}". ${remedy}`);
  }
  const { line, columns } = header;
  const used = ['id', header.name, ...(form.isForEncoder ? [PAIR_FIELD] : [])];
  const [id, prompt, pair] = used.map((column) => {
    if (columns.indexOf(column) === columns.lastIndexOf(column)) return columns.indexOf(column);
    throw new CiphermaxError('BAD_FILE', `${name}, line ${line}: two columns are named "${column}". Rename one.`);
  });
  if (lines.slice(0, line - 1).some((text) => /[^\s,;|]/.test(text) && !/^"?sep=."?$/.test(text))) {
    warn(`${name}: the text above line ${line} is taken as a heading.`);
  }
  const width = columns.findLastIndex((column) => column !== '') + 1;
  return readRows(lines, header, name).flatMap(({ cells, place }): Entry[] => {
    const filled = cells.findLastIndex((cell) => cell.trim() !== '') + 1;
    if (filled === 0) return [];
    const entry = { place, id: cells[id]?.trim(), prompt: cells[prompt], pair: cells[pair] };
    if (filled > width)
      return [{ ...entry, problem: 'The row has more cells than the header. Put the prompt in quotation marks.' }];
    const fields = columns.map((column, i) => [column, cells[i]?.trim()] as const);
    return [{ ...entry, ...otherFields(fields, used, form) }];
  });
}

function readRows(lines: readonly string[], header: Header, name: string): { cells: string[]; place: string }[] {
  const rows: { cells: string[]; place: string }[] = [];
  let start = header.line + 1;
  try {
    parse(lines.slice(header.line).join('\n'), {
      delimiter: header.separator,
      record_delimiter: '\n',
      trim: true,
      relax_column_count: true,
      relax_quotes: true,
      on_record(cells: string[], info: Info) {
        rows.push({ cells, place: `line ${start}` });
        start = header.line + info.lines + 1;
        return null;
      },
    });
    return rows;
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    // The parser's own message quotes the prompt.
    const remedy = 'Put the whole cell in quotation marks, and double those inside it.';
    throw new CiphermaxError('BAD_FILE', `${name}, line ${start}: the quotation marks do not pair up. ${remedy}`);
  }
}
