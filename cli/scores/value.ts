import { CiphermaxError } from '../../support/errors.js';

const DECIMAL = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
/** As Python, R, MATLAB, JavaScript, C runtimes and YAML write it, and the sign itself. */
const INFINITY = /^([+-]?)(?:\.?inf|infinity|∞|1\.#inf0*)$/i;
const NOT_A_NUMBER = /^[+-]?(?:nan(?:\(\w*\))?|n\/?a|1\.#(?:ind|qnan)0*)$/i;
const NO_VALUE = /^(?:null|none)$/i;
/** The minus sign and the en dash of typeset text. */
const TYPESET_MINUS = /[−–]/g;
const SHOWN_LENGTH = 40;

/** The number that a text spells, with -Infinity for a masked place, or undefined if it spells none. */
export function parseValue(text: string): number | undefined {
  if (DECIMAL.test(text)) return Number(text);
  const plain = text.replace(TYPESET_MINUS, '-');
  if (DECIMAL.test(plain)) return Number(plain);
  const infinity = INFINITY.exec(plain);
  if (infinity) return infinity[1] === '-' ? -Infinity : Infinity;
  if (NO_VALUE.test(plain)) return -Infinity;
  return NOT_A_NUMBER.test(plain) ? NaN : undefined;
}

export function isScore(value: number | undefined): value is number {
  return value !== undefined && value < Infinity;
}

/** A piece of a file, short and safe to print. */
export function quote(text: string): string {
  return JSON.stringify(text.length > SHOWN_LENGTH ? `${text.slice(0, SHOWN_LENGTH)}…` : text);
}

export function notAScore(place: string, text: string, advice?: string): CiphermaxError {
  if (/^(?:\.\.+|…)$/.test(text)) {
    const remedy =
      'Save it with numpy.save or to_csv, or print it after numpy.set_printoptions(threshold=sys.maxsize).';
    return new CiphermaxError('BAD_FILE', `${place}: "..." shows that the array was cut short in print. ${remedy}`);
  }
  const what = text === '' ? 'the cell is empty' : `${quote(text)} is not a score`;
  const hint = text === '#NAME?' ? ' A spreadsheet turns -inf into that, but leaves null alone.' : '';
  const remedy = 'Write a finite number such as -1234.5, or -inf or null for a masked place.';
  return new CiphermaxError('BAD_FILE', `${place}: ${what}. ${remedy}${hint}${advice ? ` ${advice}` : ''}`);
}
