import { CiphermaxError } from '../../support/errors.js';
import { type ScoreTable, TableBuilder } from './table.js';
import { isScore, notAScore, parseValue, quote } from './value.js';

const MAX_DEPTH = 64;
const MAX_WORD_LENGTH = 4096;
const PUNCTUATION_OR_WORD = /[[\]{},\n]|[^[\]{},\s]+/g;
/** What NumPy, PyTorch, JAX and TensorFlow print before an array. */
const CALL = String.raw`(?:(?:np|numpy|torch|tf)\.)?(?:array|Array|DeviceArray|matrix|tensor|Tensor)\(`;
const IS_CALL = new RegExp(`^${CALL}$`);
const STARTS_ARRAY = new RegExp(`^\\s*(?:[[{]|${CALL}\\s*\\[)`);
/** How they print one number in a list. */
const SCALAR = /^(?:np\.(?:float|u?int)\d+|tensor)\((.+)\)$/;

export const startsArray = (text: string): boolean => STARTS_ARRAY.test(text);

/**
 * Reads nested arrays, whose innermost ones are the rows, as JSON or as Python prints them. JSON.parse would need the
 * whole text at once, and neither it nor the streaming parsers accept the -Infinity that Python writes.
 */
export async function readJson(texts: AsyncIterable<string>, name: string): Promise<ScoreTable> {
  const parser = new ArrayParser(name);
  let unfinished = '';
  for await (const chunk of texts) {
    const text = unfinished + chunk;
    const tokens = text.match(PUNCTUATION_OR_WORD) ?? [];
    // A word that touches the end of the chunk may go on in the next.
    unfinished = /[^[\]{},\s]/.test(text.slice(-1)) ? (tokens.pop() ?? '') : '';
    for (const token of tokens) parser.take(token);
    if (unfinished.length > MAX_WORD_LENGTH) throw notAScore(parser.place(), unfinished);
  }
  if (unfinished) parser.take(unfinished);
  return parser.finish();
}

class ArrayParser {
  private readonly table: TableBuilder;
  private line = 1;
  private depth = 0;
  /** How deep the scores lie, once the first row has shown it. */
  private rowDepth?: number;
  private afterItem = false;
  /** Whether commas or spaces part the items. A file that mixes them has lost a comma, or has decimal commas. */
  private partedBy?: 'commas' | 'spaces';
  private lineOfValue = 0;
  /** The `tensor(` that is open: its depth, and once its array has ended, the round brackets still to close. */
  private call?: { readonly depth: number; unclosed?: number };
  /** How many values each line has, of a flat array that spaces part. */
  private valuesByLine: number[] = [];

  constructor(private readonly name: string) {
    this.table = new TableBuilder(name);
  }

  take(token: string): void {
    if (token === '\n') this.line++;
    else if (this.call?.unclosed) this.skipArgument(token, this.call.unclosed);
    else if (token === ',') this.comma();
    else if (token === '[') this.open();
    else if (token === ']') this.close();
    else if (token === '{') this.refuse('found an object', 'Save the array of rows alone, as in [[1, 2], [3, 4]].');
    else if (!this.call && token.endsWith('(') && IS_CALL.test(token)) this.call = { depth: this.depth };
    else this.value(token);
  }

  finish(): ScoreTable {
    if (this.depth > 0 || this.call)
      this.refuse('the text ends inside an array', 'The file may be cut short: save it again.');
    return this.table.finish();
  }

  place(): string {
    return `${this.name}, line ${this.line} (row ${this.table.row}, column ${this.table.column})`;
  }

  private comma(): void {
    if (!this.afterItem) this.refuse('a comma has no value before it', 'Write null for a masked place.');
    if (this.depth > 0) this.part('commas', 'a comma stands among values that spaces part');
    this.afterItem = false;
  }

  private part(by: 'commas' | 'spaces', fault: string): void {
    this.partedBy ??= by;
    if (this.partedBy !== by) this.refuse(fault, 'Put a comma between all values, or between none.');
  }

  /** What follows the array, such as `, dtype=float32)`, says nothing about the scores. */
  private skipArgument(token: string, unclosed: number): void {
    const left = unclosed + token.split('(').length - token.split(')').length;
    if (token === '[' || left < 0 || (left === 0 && !token.endsWith(')'))) {
      this.refuse(`${quote(token)} follows the array`, 'Remove it.');
    }
    this.call = left > 0 ? { depth: this.depth, unclosed: left } : undefined;
  }

  private open(): void {
    // Arrays may follow each other at the top with no comma, as in JSON Lines.
    if (this.afterItem && this.depth > 0) this.part('spaces', 'a comma is missing before "["');
    if (this.depth === this.rowDepth) this.refuseNesting();
    this.depth++;
    if (this.depth > MAX_DEPTH) this.refuse(`arrays are nested over ${MAX_DEPTH} deep`, 'Save an array of rows.');
    this.afterItem = false;
  }

  private close(): void {
    if (this.depth === 0) this.refuse('"]" closes no array', 'Remove it.');
    this.rowDepth ??= this.depth;
    if (this.depth === 1) this.checkWrapping();
    if (this.depth === this.rowDepth) this.table.endRow();
    this.depth--;
    if (this.call?.depth === this.depth) this.call.unclosed = 1;
    this.afterItem = true;
  }

  private value(word: string): void {
    if (this.depth === 0) this.refuse(`${quote(word)} is outside any array`, 'Remove it.');
    if (this.afterItem) this.part('spaces', `a comma is missing before ${quote(word)}`);
    if (this.depth === 1 && !this.call && this.partedBy !== 'commas') {
      const before = this.afterItem && this.line === this.lineOfValue ? this.valuesByLine.pop()! : 0;
      this.valuesByLine.push(before + 1);
    }
    this.lineOfValue = this.line;
    const text = word[0] === '"' && word.length > 2 && word.endsWith('"') ? word.slice(1, -1) : word;
    const value = parseValue(text) ?? parseValue(text.replace(SCALAR, '$1'));
    if (!isScore(value)) throw notAScore(this.place(), text);
    this.rowDepth ??= this.depth;
    if (this.depth !== this.rowDepth) this.refuseNesting();
    this.table.push(value);
    this.afterItem = true;
  }

  /** MATLAB and Julia start a new row with each line, where NumPy only wraps one. */
  private checkWrapping(): void {
    const [first, ...later] = this.valuesByLine;
    this.valuesByLine = [];
    if (first === 1 || later.length === 0 || later.some((count) => count !== first)) return;
    const remedy = 'Put the array in a second pair of brackets for one row, or remove its brackets for a row a line.';
    this.refuse('the lines within one pair of brackets could be one row or several', remedy);
  }

  private refuseNesting(): never {
    this.refuse('numbers and arrays are mixed', 'Nest every row equally deep.');
  }

  private refuse(cause: string, remedy: string): never {
    throw new CiphermaxError('BAD_FILE', `${this.place()}: ${cause}. ${remedy}`);
  }
}
