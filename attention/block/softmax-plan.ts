// The plan of one job, as programs see it.
import { noteWeights } from '../../client/plain-slots.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { checkOptionNames } from '../../support/options.js';
import type { Target } from '../../he/evaluator.js';
import { paramsNamed, type Params } from '../../he/params.js';
import { maskWhere, readMask } from '../softmax/mask.js';
import { chooseLanes, ciphertextCount, packSlots, unpackSlots } from '../softmax/packing.js';
import type { PlanRequest } from '../planner/planner.js';
import { predict, type Prediction } from '../service/plan-summary.js';
import { checkRequest, checkShape, planPart, type RequestPart } from '../service/request.js';
import { targetsOf } from '../service/needs.js';
import { tableOf, type Rows } from '../service/rows.js';
import type { Algorithm, Range } from '../softmax/range.js';
import { checkUnpacked } from './unpacked.js';

export interface PlanOptions {
  readonly rows: number;
  readonly dim: number;
  readonly range: Range;
  /** True where a row sees a place, or 0 there and -Infinity elsewhere. The worker learns it. */
  readonly mask?: (row: number, place: number) => boolean | number;
  readonly algorithm?: Algorithm;
  readonly bits?: number;
  /** Multiplications that the result must still bear. */
  readonly levelsLeft?: number;
  readonly params?: string;
}

/** Place p of row r is slot (p · lanes + r) mod slots of ciphertext ⌊p · lanes / slots⌋. */
export interface SoftmaxPlan {
  readonly rows: number;
  readonly dim: number;
  readonly lanes: number;
  readonly slots: number;
  readonly ciphertexts: number;
  /** Scores come at this level and scale, or at a higher level and any scale. Others cost bootstraps. */
  readonly input: { readonly level: number; readonly scale: number };
  readonly levelsLeft: number;
  /** Every slot that holds no visible score must still lie in the range. This is its middle. */
  readonly filler: number;
  /** Level l lives modulo the first l + 1 of these. The last is the special prime that SEAL asks for. */
  readonly primes: readonly bigint[];
  readonly predicted: Prediction;
  /** The slots of each ciphertext. Scores are checked against the range. */
  packScores(scores: Rows): Float64Array[];
  /** The same for any other numbers, with zeros where the scores have the filler. */
  packValues(values: Rows): Float64Array[];
  /** The rows again. Masked places are zero. A softmax's result that is not probabilities is a `BAD_RESULT`. */
  unpack(slots: readonly ArrayLike<number>[]): number[][];
}

export interface PlanContent {
  readonly params: Params;
  readonly part: RequestPart;
  readonly request: PlanRequest;
}

/** Bounds a job at 2 GiB, whatever its level. */
const MAX_CIPHERTEXTS = 96;

const contents = new WeakMap<SoftmaxPlan, PlanContent>();

export function partOf(plan: SoftmaxPlan, params: Params): RequestPart {
  const content = contents.get(plan);
  if (!content) throw badArgument('the plan', 'one from planSoftmax', typeof plan);
  if (content.params !== params) throw badArgument('the plan', `for the keys' "${params.name}"`, content.params.name);
  return content.part;
}

/** Of a plan that `partOf` has taken. */
export function requestOf(plan: SoftmaxPlan): PlanRequest {
  return contents.get(plan)!.request;
}

function layOut(params: Params, options: PlanOptions): RequestPart {
  if (typeof options !== 'object' || options === null)
    throw badArgument('the options', '{ rows, dim, range }', options);
  const { rows, dim, mask } = options;
  checkShape(rows, dim, options);
  if (rows < 1) throw badArgument('rows', 'at least 1', rows);
  if (mask !== undefined && typeof mask !== 'function') throw badArgument('mask', 'a function', typeof mask);
  const lanes = chooseLanes(params.slots, rows, dim);
  if (lanes > params.slots || ciphertextCount(params.slots, { rows, dim, lanes }) > MAX_CIPHERTEXTS) {
    const limits = `${params.slots} rows and ${MAX_CIPHERTEXTS} ciphertexts`;
    throw new CiphermaxError('TOO_LARGE', `${rows} rows of ${dim} are more than one plan's ${limits}. Split the rows.`);
  }
  const answers = mask && Array.from({ length: rows * dim }, (_, index) => mask(Math.floor(index / dim), index % dim));
  const seen = answers && readMask('the mask', answers);
  const bitmap = seen && maskWhere(seen.length, (index) => seen[index]);
  return planPart(params, { rows, dim, lanes, mask: bitmap }, options);
}

export function planSoftmax(options: PlanOptions): SoftmaxPlan {
  checkOptionNames('planSoftmax', options);
  const params = paramsNamed(options?.params);
  const part = layOut(params, options);
  const { slots } = params;
  const { layout, ciphertexts } = part;
  const { rows, dim, lanes } = layout;
  const range: Range = [...options.range];
  const filler = range[0] / 2 + range[1] / 2;
  const { algorithm, bits, levelsLeft } = options;
  const result = (): Target => targetsOf(params, [part])[0];

  /** A place that the mask hides may hold anything, or be left out. */
  const packRows = (input: Rows, unused: number, check: (values: Float64Array) => void): Float64Array[] => {
    const table = tableOf(input, { dim });
    if (table.rows !== rows || table.dim > dim)
      throw badArgument('the table', `${rows} × ${dim}`, `${table.rows} × ${table.dim}`);
    const values = new Float64Array(rows * dim).fill(unused);
    const at = (index: number, row: number): number => {
      const value = index % dim < table.dim ? table.scores[row * table.dim + (index % dim)] : -Infinity;
      if (!Number.isFinite(value)) {
        throw badArgument(
          `row ${row + 1}, column ${(index % dim) + 1}`,
          "a number, or hidden by the plan's mask",
          value,
        );
      }
      values[index] = value;
      return value;
    };
    const packed = ciphertexts.map((_, index) => packSlots(slots, layout, index, at, unused));
    check(values);
    return packed;
  };

  const plan: SoftmaxPlan = Object.freeze({
    ...{ rows, dim, lanes, slots, filler, primes: params.primes },
    ciphertexts: ciphertexts.length,
    input: Object.freeze({ ...ciphertexts[0] }),
    levelsLeft: part.plan.outputLevel,
    predicted: predict(params, [part]),
    packScores: (input: Rows) => packRows(input, filler, (scores) => checkRequest({ scores, rows, dim, range })),
    packValues: (input: Rows) => packRows(input, 0, () => undefined).map((values) => noteWeights(values, result())),
    unpack(list: readonly ArrayLike<number>[]): number[][] {
      if (!Array.isArray(list) || list.length !== ciphertexts.length || list.some((item) => item?.length !== slots)) {
        throw badArgument('the slots', `${ciphertexts.length} arrays of ${slots} numbers`, typeof list);
      }
      const values = new Float64Array(rows * dim);
      list.forEach((item, index) => unpackSlots(layout, index, Float64Array.from(item), values));
      checkUnpacked(params, { layout, result: result(), bits }, list, values);
      return Array.from({ length: rows }, (_, row) => Array.from(values.subarray(row * dim, (row + 1) * dim)));
    },
  });
  contents.set(plan, {
    params,
    request: { range, algorithm, bits, levelsLeft },
    part: { ...part, program: { name: 'softmax', plan: part.plan, center: filler } },
  });
  return plan;
}
