// The flags that describe a softmax without its scores.
import { type Command, Option } from 'commander';
import { keysOfParts } from '../attention/service/needs.js';
import { maskOfLengths } from '../attention/softmax/mask.js';
import { MAX_DIM } from '../attention/softmax/plan.js';
import { checkShape, planParts, type MaskAt, type RequestPart } from '../attention/service/request.js';
import type { Algorithm, Range } from '../attention/softmax/range.js';
import { CiphermaxError } from '../support/errors.js';
import type { KeyId } from '../he/keys/key-id.js';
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
  readonly signal?: AbortSignal;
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

function checkSize(flags: ShapeFlags): void {
  const { rows, dim } = flags;
  checkShape(rows, dim, flags);
  if (rows * dim > MAX_PLANNED_VALUES) {
    throw new CiphermaxError('TOO_LARGE', `${rows} rows of ${dim} are over ${MAX_PLANNED_VALUES} scores. Plan fewer.`);
  }
}

/** Parts under a mask that repeats every `period` places. Those that start alike share theirs. The plans are `encrypt`'s. */
function partsUnder(params: Params, flags: ShapeFlags, period: number, make: MaskAt): Promise<RequestPart[]> {
  const masks = new Map<string, Uint8Array | undefined>();
  return planParts(params, flags, (start, count) => {
    const name = `${start % period} ${count}`;
    if (!masks.has(name)) masks.set(name, make(start, count));
    return masks.get(name);
  });
}

const uniformMask =
  (byte: number): MaskAt =>
  (_, count) =>
    new Uint8Array(Math.ceil(count / 8)).fill(byte);

/** A mask that is not known is taken to leave no room for folding, which costs the most. */
export async function planShape(params: Params, flags: ShapeFlags): Promise<RequestPart[]> {
  checkSize(flags);
  const { dim, causal, masked } = flags;
  if (!causal) return partsUnder(params, flags, 1, masked ? uniformMask(255) : () => undefined);
  const causalMask: MaskAt = (start, count) =>
    maskOfLengths(count / dim, dim, (row) => ((start / dim + row) % dim) + 1);
  return partsUnder(params, flags, dim * dim, causalMask);
}

/** Under a mask that is not known, a job may be folded, and one of several may have no masked place. */
export async function keysOfShape(params: Params, flags: ShapeFlags): Promise<KeyId[]> {
  const parts = await planShape(params, flags);
  if (!flags.masked) return keysOfParts(params, parts);
  const unmasked = parts.length > 1 ? await partsUnder(params, flags, 1, () => undefined) : [];
  return keysOfParts(params, [...(await partsUnder(params, flags, 1, uniformMask(0))), ...unmasked]);
}
