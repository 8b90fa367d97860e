import type { Range } from '../../attention/softmax/range.js';
import { CiphermaxError } from '../../support/errors.js';
import { type Input, openInput, peek, peekBytes } from '../../support/input-file.js';
import { looksLikeSafetensors } from '../../support/safetensors.js';
import { decodeText } from '../../support/text-file.js';
import { readDelimited } from './delimited.js';
import type { ReadFlags } from './flags.js';
import { readJson, startsArray } from './json.js';
import { NPY_MAGIC, readNpy } from './npy.js';
import { readNpz, ZIP_MAGIC } from './npz.js';
import { readSafetensors } from './safetensors.js';
import { LIMITS, type ScoreTable, transpose } from './table.js';

export interface ScoreRules extends ReadFlags {
  readonly range: Range;
  /** Row r sees places 0 to r mod dim. */
  readonly causal?: boolean;
  readonly signal?: AbortSignal;
  /** Hears of whatever was left out, and of how the rest was read. */
  readonly warn?: (message: string) => void;
}

const CONTAINERS: readonly (readonly [magic: string, what: string])[] = [
  ['\xd0\xcf\x11\xe0', 'an .xls workbook. Save one sheet as CSV'],
  ['\x1f\x8b', 'compressed with gzip. Unpack it first'],
];
/** Models hide a score by adding -10000 or less, which puts it at least this far below the rest. */
const MASK_GAP = 5000;
const MAX_LEADING_SPACE = 2 ** 20;
/** Enough to tell the formats apart, in bytes or in characters after any leading space. */
const HEAD_LENGTH = 32;
const TABLE_FLAGS = ['skipLines', 'skipColumns', 'separator', 'decimalMark', 'totals'] as const;

/** Reads a score file, or standard input for `-`, applies the causal mask and checks what is left against the range. */
export async function loadScores(path: string, rules: ScoreRules): Promise<ScoreTable> {
  const input = openInput(path, LIMITS.fileBytes, rules.signal);
  const table = await readScores(input, rules.warn, rules);
  const { scores, rows, dim } = table;
  if (rules.causal) {
    for (let row = 0; row < rows; row++) scores.fill(-Infinity, row * dim + (row % dim) + 1, (row + 1) * dim);
  }
  checkRange(table, rules.range, input.name);
  return table;
}

/** The content decides the format, whatever the name says. */
export async function readScores(
  source: Input,
  warn: (message: string) => void = () => {},
  flags: ReadFlags = {},
): Promise<ScoreTable> {
  try {
    const read = await readAnyFormat(source, flags, warn);
    const table = flags.transpose ? transpose(read, source.name) : read;
    if (table.dim === 1 && table.rows > 1) {
      const remedy = `${flags.transpose ? 'Leave out' : 'Pass'} --transpose to take them as one row.`;
      warn(`${source.name}: each row has one score, whose softmax is 1. ${remedy}`);
    }
    return table;
  } finally {
    // A refusal can come before the end, and an open pipe would keep the process alive.
    await source.chunks[Symbol.asyncIterator]().return?.();
  }
}

async function readAnyFormat(source: Input, flags: ReadFlags, warn: (message: string) => void): Promise<ScoreTable> {
  const [head, input] = await peekBytes(source, HEAD_LENGTH);
  const { name } = input;
  const startsWith = (magic: string): boolean => head.toString('latin1').startsWith(magic);
  const refuseFlags = (names: readonly (keyof ReadFlags)[], format: string): void => {
    const flag = names.find((key) => flags[key] !== undefined)?.replace(/[A-Z]/, (c) => `-${c.toLowerCase()}`);
    if (flag)
      throw new CiphermaxError('BAD_ARGUMENT', `${name} is ${format}, where --${flag} means nothing. Leave it out.`);
  };
  if (startsWith(ZIP_MAGIC) || looksLikeSafetensors(head)) {
    refuseFlags(TABLE_FLAGS, 'a binary file');
    const bytes = await readWhole(input);
    return startsWith(ZIP_MAGIC) ? readNpz(bytes, name, flags.array, warn) : readSafetensors(bytes, name, flags.array);
  }
  if (startsWith(NPY_MAGIC.toString('latin1'))) {
    refuseFlags(['array', ...TABLE_FLAGS], 'one NumPy array');
    return readNpy(input, warn);
  }
  const container = CONTAINERS.find(([magic]) => startsWith(magic));
  if (container) throw new CiphermaxError('BAD_FILE', `${name} is ${container[1]}.`);

  // Numbers are ASCII in every code page, so a title in an old one does no harm.
  let seen = 0;
  let start = '';
  const [, texts] = await peek(decodeText(input, { lossy: true }), (text) => {
    start = (start + text).trimStart();
    seen += text.length;
    return start.length >= HEAD_LENGTH || seen > MAX_LEADING_SPACE;
  });
  // A table may open with a bracket too, in a title or in a label such as [CLS].
  const isTable = !startsArray(start) || /^\[(?!NULL|NONE)[A-Z]{3,}\]/.test(start) || (flags.skipLines ?? 0) > 0;
  if (isTable) {
    refuseFlags(['array'], 'a table of text');
    return readDelimited(texts, name, flags, warn);
  }
  refuseFlags(['array', ...TABLE_FLAGS], 'an array in brackets');
  return readJson(texts, name);
}

/** An archive's index is at its end, and a pipe cannot seek. */
async function readWhole({ chunks }: Input): Promise<Buffer> {
  const parts: Buffer[] = [];
  for await (const chunk of chunks) parts.push(chunk);
  return Buffer.concat(parts);
}

function checkRange({ scores, dim }: ScoreTable, [low, high]: Range, name: string): void {
  const first = scores.findIndex((score) => score > high || (score < low && score !== -Infinity));
  if (first < 0) return;
  let min = Infinity;
  let max = -Infinity;
  for (const score of scores) {
    if (score !== -Infinity) min = Math.min(min, score);
    max = Math.max(max, score);
  }
  const place = `${name}, row ${Math.floor(first / dim) + 1}, column ${(first % dim) + 1}`;
  const widen = `--range=${Math.floor(Math.min(min, low))},${Math.ceil(Math.max(max, high))}`;
  const remedy =
    min < low - MASK_GAP
      ? `If ${min} stands for a masked place, write -inf there.`
      : `${widen} holds every score, but a worker sees the range: give round bounds that may be public.`;
  const message = `${place}: ${scores[first]} is outside the range ${low} to ${high}. ${remedy}`;
  throw new CiphermaxError('OUT_OF_RANGE', message);
}
