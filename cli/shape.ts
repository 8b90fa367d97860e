// The flags that describe a softmax without its scores.
import { type Command, Option } from 'commander';
import { MAX_DIM } from '../attention/plan.js';
import { checkShape, planParts, type Part } from '../attention/request.js';
import type { Algorithm, Range } from '../attention/softmax.js';
import { CiphermaxError } from '../he/errors.js';
import type { Params } from '../he/params.js';
import { algorithmOption, bitsOption, integerParser, rangeOption } from './options.js';
import { LIMITS } from './scores/table.js';

export interface CircuitFlags {
  readonly range: Range;
  readonly causal?: boolean;
  readonly algorithm: Algorithm;
  readonly bits?: number;
}

export interface ShapeFlags extends CircuitFlags {
  readonly rows: number;
  readonly dim: number;
  readonly masked?: boolean;
  readonly levelsLeft?: number;
}

const MAX_PLANNED_VALUES = 2 ** 32;

export function addCircuitOptions(command: Command, mandatory = true): Command {
  return command
    .addOption(rangeOption().makeOptionMandatory(mandatory))
    .option('--causal', 'row r sees places 0 to r mod n, where n is the length of the longest row')
    .addOption(algorithmOption())
    .addOption(bitsOption());
}

export function levelsLeftOption(): Option {
  const option = new Option('--levels-left <n>', 'multiplications that the result must still bear');
  return option.argParser(integerParser('--levels-left', 0, 63));
}

export function addShapeOptions(command: Command, mandatory: boolean): Command {
  const count = (flag: string, description: string, max: number): Option =>
    new Option(`${flag} <n>`, description).argParser(integerParser(flag, 1, max)).makeOptionMandatory(mandatory);
  command.addOption(count('--rows', 'the number of rows', LIMITS.rows));
  command.addOption(count('--dim', 'the length of the longest row', MAX_DIM));
  return addCircuitOptions(command, mandatory)
    .option('--masked', 'some places are masked, or some rows are shorter')
    .addOption(levelsLeftOption());
}

/** A plan depends on whether there is a mask, and not on which. */
export function planShape(params: Params, flags: ShapeFlags): Part[] {
  const { rows, dim, causal, masked } = flags;
  checkShape(rows, dim, flags);
  if (rows * dim > MAX_PLANNED_VALUES) {
    throw new CiphermaxError('TOO_LARGE', `${rows} rows of ${dim} are over ${MAX_PLANNED_VALUES} scores. Plan fewer.`);
  }
  let anyMask = new Uint8Array(0);
  return planParts(params, flags, (_, count) => {
    if (8 * anyMask.length < count) anyMask = new Uint8Array(Math.ceil(count / 8)).fill(255);
    return masked || (causal && dim > 1) ? anyMask : undefined;
  });
}
