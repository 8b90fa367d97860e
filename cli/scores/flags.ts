// The flags that settle how a score file is read. Each one replaces a guess.
import { type Command, Option } from 'commander';
import { badArgument } from '../../support/errors.js';
import { integerParser } from '../options.js';
import { SEPARATORS } from './cells.js';

export interface ReadFlags {
  readonly array?: string;
  readonly skipLines?: number;
  /** Counted from 1. */
  readonly skipColumns?: readonly number[];
  readonly separator?: keyof typeof SEPARATORS;
  readonly decimalMark?: 'point' | 'comma';
  readonly totals?: 'skip' | 'scores';
  readonly transpose?: boolean;
}

function parseColumns(text: string): number[] {
  if (text === 'none') return [];
  if (/^[1-9]\d{0,5}(,[1-9]\d{0,5})*$/.test(text)) return text.split(',').map(Number);
  throw badArgument('--skip-columns', 'column numbers from 1, as in 1,2, or none', text);
}

export function addReadOptions(command: Command): Command {
  const options = [
    new Option('--array <name>', 'which array of an .npz or .safetensors file to read'),
    new Option('--skip-lines <n>', 'the scores start after this many lines').argParser(
      integerParser('--skip-lines', 0),
    ),
    new Option('--skip-columns <list>', 'the columns that hold no scores, as in 1,2, or none').argParser(parseColumns),
    new Option('--separator <name>', 'what stands between cells').choices(Object.keys(SEPARATORS)),
    new Option('--decimal-mark <name>', 'the other mark then groups thousands').choices(['point', 'comma']),
    new Option('--totals <what>', 'what to do with rows labelled like Total or mean').choices(['skip', 'scores']),
    new Option('--transpose', 'the softmax runs down each column of the file'),
  ];
  for (const option of options) command.addOption(option.helpGroup('Reading the file, where it is ambiguous:'));
  return command;
}
