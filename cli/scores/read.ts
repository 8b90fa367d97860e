import type { Range } from '../../attention/softmax/range.js';
import { CiphermaxError } from '../../support/errors.js';
import { type Input, openInput, peek, peekBytes } from '../../support/input-file.js';
import { decodeText } from '../../support/text-file.js';
import { readDelimited } from './delimited.js';
import { readJson } from './json.js';
import { NPY_MAGIC, readNpy } from './npy.js';
import { LIMITS, type ScoreTable } from './table.js';

export interface ScoreRules {
  readonly range: Range;
  /** Row r sees places 0 to r mod dim. */
  readonly causal?: boolean;
  readonly signal?: AbortSignal;
  /** Hears of a heading or a label column that was left out. */
  readonly warn?: (message: string) => void;
}

const CONTAINERS: readonly (readonly [magic: string, what: string])[] = [
  ['PK\x03\x04', 'a zip archive, such as .npz, .xlsx or .pt. Save one array as .npy, or one sheet as CSV'],
  ['\xd0\xcf\x11\xe0', 'an .xls workbook. Save one sheet as CSV'],
  ['\x1f\x8b', 'compressed with gzip. Unpack it first'],
];
/** Models hide a score by adding -10000 or less, which puts it at least this far below the rest. */
const MASK_GAP = 5000;
const MAX_LEADING_SPACE = 2 ** 20;

/** Reads a score file, or standard input for `-`, applies the causal mask and checks what is left against the range. */
export async function loadScores(path: string, rules: ScoreRules): Promise<ScoreTable> {
  const input = openInput(path, LIMITS.fileBytes, rules.signal);
  const table = await readScores(input, rules.warn);
  const { scores, rows, dim } = table;
  if (rules.causal) {
    for (let row = 0; row < rows; row++) scores.fill(-Infinity, row * dim + (row % dim) + 1, (row + 1) * dim);
  }
  checkRange(table, rules.range, input.name);
  return table;
}

/** The content decides the format, whatever the name says. */
export async function readScores(source: Input, warn: (message: string) => void = () => {}): Promise<ScoreTable> {
  try {
    const [head, input] = await peekBytes(source, NPY_MAGIC.length);
    if (head.equals(NPY_MAGIC)) return await readNpy(input);
    const container = CONTAINERS.find(([magic]) => head.toString('latin1').startsWith(magic));
    if (container) throw new CiphermaxError('BAD_FILE', `${input.name} is ${container[1]}.`);

    // Numbers are ASCII in every code page, so a title in an old one does no harm.
    let seen = 0;
    const [start, texts] = await peek(
      decodeText(input, { lossy: true }),
      (text) => /\S/.test(text) || (seen += text.length) > MAX_LEADING_SPACE,
    );
    const isJson = /^[[{]/.test(start.join('').trimStart());
    return await (isJson ? readJson(texts, input.name) : readDelimited(texts, input.name, warn));
  } finally {
    // A refusal can come before the end, and an open pipe would keep the process alive.
    await source.chunks[Symbol.asyncIterator]().return?.();
  }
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
    min < low - MASK_GAP ? `If ${min} stands for a masked place, write -inf there.` : `${widen} holds every score.`;
  const message = `${place}: ${scores[first]} is outside the range ${low} to ${high}. ${remedy}`;
  throw new CiphermaxError('OUT_OF_RANGE', message);
}
