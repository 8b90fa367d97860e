// The steps that are linear maps: what they cost, and how they run.
import type { BlockRow, CircuitEvaluator, Stack } from '../../he/evaluator.js';
import { planBlocks } from '../../he/linear/block-plan.js';
import { scheduleOf } from '../../he/linear/matrix.js';
import type { Params } from '../../he/params.js';
import { logSlotsOf } from '../packing/layout.js';
import type { SlotMap } from '../packing/slot-map.js';
import { groupBy } from './outcome.js';
import { slotMapOf, type LinearStep } from './slot-maps.js';
import type { Placement, PlacedStep } from './step.js';

type Numbered<C> = Record<number, C | undefined>;
type Blocks = SlotMap['blocks'];

/** In key switches: one hoisted baby step, and a product with a plaintext that is kept. */
const SWITCHES = { babyStep: 0.25, diagonal: 0.05 };
/** A product's cost is needed before its level is known. */
const USUAL_LIMBS = 8;

/** Such a step's weights are encoded for each use: see he/linear/blocks.ts. Matrices with a name are kept instead. */
function isBlockProduct(step: LinearStep, blocks: Blocks): boolean {
  return step.kind === 'matmul' && blocks[0].matrix.name === undefined;
}

const groupsOf = <T>(items: readonly T[], keyOf: (item: T) => unknown): T[][] =>
  groupBy(items, keyOf).map(([, group]) => group);

const byOutput = (blocks: Blocks): Blocks[] => groupsOf(blocks, ({ to }) => to);
const inputsOf = (row: Blocks): string => row.map(({ from }) => from).join();
const matricesOf = (row: Blocks): BlockRow['matrices'] => row.map(({ matrix }) => matrix);

/** About so many key switches, where a stage of rotations counts as `stage`. */
export function linearSwitches(params: Params, step: LinearStep, stage: number): number {
  const { blocks, stages } = slotMapOf(logSlotsOf(params), step);
  const rows = byOutput(blocks);
  const ofBlocks = (group: Blocks[]): number => {
    const { cost } = planBlocks(params.slots, group.map(matricesOf), 16 * params.degree * USUAL_LIMBS);
    return cost + group.length;
  };
  const ofKept = ({ matrix }: Blocks[number]): number => {
    const { babies, rows: giants } = scheduleOf(matrix);
    return giants.length + SWITCHES.babyStep * babies.length + SWITCHES.diagonal * matrix.offsets.length;
  };
  const parts = isBlockProduct(step, blocks) ? groupsOf(rows, inputsOf).map(ofBlocks) : blocks.map(ofKept);
  return parts.reduce((a, b) => a + b, rows.length * stage * stages.length);
}

/**
 * The later products with weights that read the same copy of a step's input, as queries, keys and values do. Run
 * together, they share its rotations.
 */
export function productsBeside(steps: readonly PlacedStep[], index: number): (PlacedStep & { kind: 'matmul' })[] {
  const { kind, inputs, level } = steps[index];
  if (kind !== 'matmul') return [];
  const readsOriginal = (reader: number): boolean => steps[inputs[0]].level > reader;
  const products = steps.slice(index + 1).filter((other) => other.kind === 'matmul');
  return products.filter(
    (other) => other.inputs[0] === inputs[0] && readsOriginal(other.level) === readsOriginal(level),
  );
}

/** The results of steps that all read this input. */
export function runLinear<C extends Stack>(
  ev: CircuitEvaluator<C>,
  steps: readonly (LinearStep & Placement)[],
  input: Numbered<C>,
): Numbered<C>[] {
  const results = steps.map((): Numbered<C> => ({}));
  const outputs = steps.flatMap((step, i) => {
    const { blocks, stages } = slotMapOf(logSlotsOf(ev.params), step);
    const common = { result: results[i], target: { level: step.level, scale: step.scale }, stages };
    const fresh = isBlockProduct(step, blocks);
    const rows = byOutput(blocks.filter(({ from }) => input[from]));
    return rows.map((row) => ({
      ...common,
      row,
      fresh,
      shares: fresh || (step.kind === 'matmul' && row.length === 1),
    }));
  });
  for (const { result, row, target, stages } of outputs.filter(({ shares }) => !shares)) {
    const terms = row.map(({ from, matrix }) => [matrix, input[from]!] as const);
    result[row[0].to] = ev.multiplyMatrices(terms, target, stages);
  }
  const sharing = outputs.filter(({ shares }) => shares);
  for (const group of groupsOf(sharing, ({ row, fresh }) => `${inputsOf(row)} ${fresh}`)) {
    const rows = group.map(({ row, target, stages }) => ({ matrices: matricesOf(row), target, stages }));
    const operands = group[0].row.map(({ from }) => input[from]!);
    const products = ev.multiplyBlocks(rows, operands);
    for (const [i, { result, row }] of group.entries()) result[row[0].to] = products[i];
  }
  return results;
}
