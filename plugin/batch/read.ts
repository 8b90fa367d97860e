import { extname } from 'node:path';
import { CiphermaxError } from '../../support/errors.js';
import { openInput } from '../../support/input-file.js';
import { parseJson } from '../../support/json.js';
import { decodeText } from '../../support/text-file.js';
import { type Entry, type EntryForm, entryOf, PROMPT_FORM, writeAs } from './fields.js';
import { identify, type Prompt } from './prompt.js';
import { findHeader, readPromptTable } from './table.js';

export const PROMPT_FORMATS = ['jsonl', 'csv', 'text'] as const;
export type PromptFormat = (typeof PROMPT_FORMATS)[number];

const MAX_FILE_BYTES = 2 ** 26;
const SNIFFED_LINES = 20;
const EXTENSIONS: Readonly<Record<string, PromptFormat>> = {
  '.jsonl': 'jsonl',
  '.ndjson': 'jsonl',
  '.json': 'jsonl',
  '.csv': 'csv',
  '.tsv': 'csv',
};

export interface PromptFileOptions {
  readonly format?: PromptFormat;
  readonly form?: EntryForm;
  readonly warn: (message: string) => void;
  readonly signal?: AbortSignal;
}

/** Reads a file of prompts, or standard input for `-`. */
export async function readPrompts(path: string, options: PromptFileOptions): Promise<Prompt[]> {
  const { format, form = PROMPT_FORM, warn, signal } = options;
  const input = openInput(path, MAX_FILE_BYTES, signal);
  let text = '';
  for await (const piece of decodeText(input)) text += piece;
  // Files that were joined with `cat` keep their byte-order marks.
  const lines = text.split('\n').map((line) => line.replace(/^\uFEFF/, ''));
  removeFence(lines);
  const readers = { jsonl: readJson, csv: readPromptTable, text: readLines };
  const read = readers[format ?? EXTENSIONS[extname(path).toLowerCase()] ?? sniff(lines, form)];
  return identify(read(lines, input.name, form, warn), input.name, warn, form);
}

/** A file that was pasted from Markdown may still stand in its code fence. The lines keep their numbers. */
function removeFence(lines: string[]): void {
  const first = lines.findIndex((line) => line.trim());
  const last = lines.findLastIndex((line) => line.trim());
  if (first < last && /^```\w*$/.test(lines[first].trim()) && lines[last].trim() === '```') {
    lines[first] = lines[last] = '';
  }
}

/** Text, unless the start is clearly something else. Excel saves its tab-separated tables as .txt. */
function sniff(lines: readonly string[], form: EntryForm): PromptFormat {
  const head = lines.slice(0, SNIFFED_LINES).join('\n').trim();
  if (/^(\[\s*)?\{\s*"/.test(head)) return 'jsonl';
  const header = findHeader(lines, form);
  if (!header) return 'text';
  const isFirst = lines.slice(0, header.line - 1).every((line) => !line.trim());
  const hasOnlyNames = header.columns.every((column) => /^[\w-]*$/.test(column));
  return header.columns.includes('id') || (isFirst && hasOnlyNames) ? 'csv' : 'text';
}

function readLines(lines: readonly string[]): Entry[] {
  return lines.flatMap((line, index) => (line.trim() ? [{ place: `line ${index + 1}`, prompt: line.trim() }] : []));
}

/** JSON Lines, or one JSON array or object that may spread over many lines. */
function readJson(withComments: readonly string[], name: string, form: EntryForm): Entry[] {
  const lines = withComments.map((line) => (/^\s*(#|\/\/)/.test(line) ? '' : line));
  const whole = parseJson(lines.join('\n'));
  if (whole !== undefined) return [whole].flat().map((item, index) => entryOf(item, `item ${index + 1}`, form));
  const filled = readLines(lines);
  // Taken line by line, a broken document would give its pieces as prompts.
  if (/^(\[|\{$)/.test(String(filled[0]?.prompt))) {
    throw new CiphermaxError('BAD_FILE', `${name} is not valid JSON. Mend it, or write one object on each line.`);
  }
  return filled.map(({ place, prompt: line }) => {
    const value = parseJson((line as string).replace(/,$/, ''));
    if (value !== undefined) return entryOf(value, place, form);
    return { place, problem: `The JSON on ${place} is not valid. ${writeAs(form)}` };
  });
}
