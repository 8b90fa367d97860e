// Checks a request, and cuts it into parts that each fit one job.
import { setImmediate as breathe } from 'node:timers/promises';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Target } from '../../he/evaluator.js';
import { gridStep, GUARD_BITS } from '../../he/grid.js';
import type { Params } from '../../he/params.js';
import { folded, inputCount, packGuest, packHost } from '../softmax/folding.js';
import { maskWhere } from '../softmax/mask.js';
import { chooseLanes, repeatingLayout, splitRows, type RowLayout } from '../softmax/packing.js';
import { inputScale } from '../softmax/plan.js';
import { planner } from '../planner/background.js';
import { checkPlanRequest, planFor, type Planned, type PlanRequest } from '../planner/planner.js';
import type { SoftmaxTask } from '../softmax/programs.js';
import type { SoftmaxRequest } from './service.js';

/** A request that may also force a variant, or keep levels on its result. */
export type Request = Omit<SoftmaxRequest, 'algorithm'> & PlanRequest;

export function checkShape(rows: number, dim: number, request: PlanRequest): void {
  if (!Number.isSafeInteger(rows) || rows < 0) throw badArgument('rows', 'a whole number', rows);
  if (!Number.isSafeInteger(dim) || dim < 1) throw badArgument('dim', 'a whole number of at least 1', dim);
  checkPlanRequest(dim, request);
}

export function checkRequest(request: Request): void {
  const { scores, rows, dim, range } = request;
  checkShape(rows, dim, request);
  if (scores.length !== rows * dim) throw badArgument('the number of scores', `${rows} × ${dim}`, scores.length);
  if (request.checked) return;
  const [low, high] = range;
  for (let i = 0; i < scores.length; i++) {
    const score = scores[i];
    if ((score >= low && score <= high) || score === -Infinity) continue;
    const place = `The score at row ${Math.floor(i / dim) + 1}, column ${(i % dim) + 1} (counting from 1) is ${score}`;
    const remedy = 'mark a masked place with -Infinity';
    if (!Number.isFinite(score)) throw new CiphermaxError('BAD_ARGUMENT', `${place}. Give a number, or ${remedy}.`);
    throw new CiphermaxError('OUT_OF_RANGE', `${place}, outside the range [${low}, ${high}]. Widen it, or ${remedy}.`);
  }
}

/** The rows of one job, with their circuit. It holds nothing but public facts. */
export interface RequestPart extends Planned, SoftmaxTask {
  readonly firstRow: number;
}

/** A prediction has room for a rounding that adds an eighth of its error. A finer one must count the rounding in. */
function bitsAfterRounding(bits: number, step: number): number {
  return Math.min(bits, Math.max(-Math.log2(step) - GUARD_BITS, -Math.log2(2 ** -bits + step / 2)));
}

export function planPart(params: Params, layout: RowLayout, request: PlanRequest): RequestPart {
  return partWith(params, layout, request, planFor(params, layout, request), 0);
}

function partWith(
  params: Params,
  layout: RowLayout,
  request: PlanRequest,
  planned: Planned,
  firstRow: number,
): RequestPart {
  const { plan } = planned;
  const target: Target = { level: plan.inputLevel, scale: inputScale(params.scale, plan) };
  const ciphertexts = Array<Target>(inputCount(params.slots, layout)).fill(target);
  const bits = bitsAfterRounding(planned.bits, gridStep(params, params.scale, request.bits));
  return { plan, bits, firstRow, layout, program: { name: 'softmax', plan, center: 0 }, ciphertexts };
}

/** The mask of `count` places from `start` on. */
export type MaskAt = (start: number, count: number) => Uint8Array | undefined;

/** Parts that get one and the same mask are folded once. */
export async function planParts(
  params: Params,
  request: PlanRequest & { readonly rows: number; readonly dim: number; readonly signal?: AbortSignal },
  maskAt: MaskAt,
): Promise<RequestPart[]> {
  const { dim, range, signal } = request;
  const layouts = new Map<Uint8Array | undefined, RowLayout>();
  const parts: RequestPart[] = [];
  let firstRow = 0;
  for (const rows of splitRows(params.slots, request.rows, dim)) {
    if (firstRow > 0) await breathe();
    signal?.throwIfAborted();
    const mask = maskAt(firstRow * dim, rows * dim);
    if (layouts.get(mask)?.rows !== rows) {
      const plain = folded(params.slots, { rows, dim, lanes: chooseLanes(params.slots, rows, dim), mask });
      layouts.set(mask, repeatingLayout(params.slots, plain, range[1] - range[0]));
    }
    const layout = layouts.get(mask)!;
    parts.push(partWith(params, layout, request, await planner.plan(params, layout, request, signal), firstRow));
    firstRow += rows;
  }
  return parts;
}

/** Parts with one plan and as many inputs take the same work and keys, so one can stand for the others. */
export function groupLikeParts(parts: readonly RequestPart[]): { part: RequestPart; jobs: number }[] {
  const groups: { part: RequestPart; jobs: number }[] = [];
  for (const part of parts) {
    const group = groups.find(
      ({ part: { plan, ciphertexts } }) => plan === part.plan && ciphertexts.length === part.ciphertexts.length,
    );
    if (group) group.jobs++;
    else groups.push({ part, jobs: 1 });
  }
  return groups;
}

export async function partsOf(params: Params, request: Request): Promise<RequestPart[]> {
  checkRequest(request);
  const { scores } = request;
  return planParts(params, request, (start, count) => maskWhere(count, (i) => scores[start + i] !== -Infinity));
}

/** The slots of one of a part's ciphertexts. This is the service's one shift: it takes off the middle of each row's range. */
export function packScores(params: Params, request: Request, part: RequestPart, index: number): Float64Array {
  const { scores, dim, range, shifts } = request;
  const start = part.firstRow * dim;
  // From the top, since no double may lie in the middle of a range far from zero.
  const halfWidth = (range[1] - range[0]) / 2;
  const value = (place: number, row: number): number =>
    scores[start + place] - (shifts?.[part.firstRow + row] ?? 0) - range[1] + halfWidth;
  return packGuest(packHost(params.slots, part.layout, index, value), part.layout, index, value);
}

const ENOUGH_BITS = 16;

/** The warning for a request that named no accuracy, and whose range and rows allow little. */
export function accuracyWarning({ bits, range }: PlanRequest, parts: readonly Planned[]): string | undefined {
  const predicted = parts.reduce((least, part) => Math.min(least, part.bits), Infinity);
  if (bits !== undefined || predicted >= ENOUGH_BITS) return undefined;
  const shape = `these rows in a range ${range[1] - range[0]} wide`;
  return `For ${shape}, only ${Math.floor(predicted)} bits are sure on the worst value. A narrower range gives more.`;
}
