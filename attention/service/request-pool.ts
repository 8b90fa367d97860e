// Turns many requests into few. Rows share a job's bootstraps, which are most of its cost. All of this happens on the
// client before encryption, and goes by shapes and declared ranges alone, never by the scores.
import { onAbort } from '../../support/signals.js';
import { ceilPowerOfTwo } from '../softmax/packing.js';
import { checkRequest } from './request.js';
import { workerMayHaveCaused } from '../../jobs/blame.js';
import type { SoftmaxRequest, SoftmaxResult, SoftmaxService } from './service.js';
import { isBadInput } from '../../support/errors.js';

/** At n16, a job's bootstraps cost about as much as this many places. */
const FIXED_COST_PLACES = 12 * 2 ** 15;
/** A larger request would be cut into several jobs again. */
const MAX_PLACES = 64 * 2 ** 15;
/** A wider range takes more rounds and allows less accuracy, which no request should pay much for its neighbours. */
const MAX_WIDTH_RATIO = 2;
const PLANNING_CODES = ['CANNOT_PLAN', 'TOO_LARGE'];
const OWN_FIELDS = ['scores', 'rows', 'dim', 'range', 'label', 'signal', 'checked', 'shifts'];

interface Call {
  readonly request: SoftmaxRequest;
  readonly resolve: (result: SoftmaxResult) => void;
  readonly reject: (error: unknown) => void;
}

interface Shape {
  readonly rows: number;
  readonly dim: number;
  readonly narrowest: number;
  readonly widest: number;
}

/** Holds requests until its owner sends them off. */
export class RequestPool {
  private readonly calls = new Set<Call>();

  constructor(private readonly service: SoftmaxService) {}

  get size(): number {
    return this.calls.size;
  }

  /** A bad request is refused here, before it can join others. */
  add(request: SoftmaxRequest): Promise<SoftmaxResult> {
    let unlisten: (() => void) | undefined;
    return new Promise<SoftmaxResult>((resolve, reject) => {
      checkRequest(request);
      const call = { request: { ...request, checked: true }, resolve, reject };
      this.calls.add(call);
      unlisten = onAbort([request.signal], (reason) => {
        this.calls.delete(call);
        reject(reason);
      });
    }).finally(() => unlisten?.());
  }

  send(): void {
    const groups = formGroups([...this.calls]);
    this.calls.clear();
    for (const group of groups) void this.run(group);
  }

  private async run(group: readonly Call[]): Promise<void> {
    const wanted = (): Call[] => group.filter(({ request }) => !request.signal?.aborted);
    const unwanted = new AbortController();
    const signals = group.map(({ request }) => request.signal);
    const unlisten = onAbort(signals, (reason) => wanted().length === 0 && unwanted.abort(reason));
    try {
      if (group.length === 1) return group[0].resolve(await this.service.run(group[0].request));
      const request = join(group.map((call) => call.request));
      share(group, await this.service.run({ ...request, signal: unwanted.signal }), request.dim);
    } catch (error) {
      // What cannot be planned as a whole may still work in parts, and then the blame falls where it belongs.
      // After anything that a worker could cause, a retry would let it part the calls and probe them one by one.
      const unplanned = isBadInput(error) && PLANNING_CODES.includes(error.code) && !workerMayHaveCaused(error);
      if (group.length > 1 && unplanned) for (const call of wanted()) void this.run([call]);
      else for (const call of group) call.reject(error);
    } finally {
      unlisten();
    }
  }
}

function shapeOf({ rows, dim, range: [low, high] }: SoftmaxRequest): Shape {
  return { rows, dim, narrowest: high - low, widest: high - low };
}

/** What a request asks of its circuit, such as `bits`. Only requests that agree on it can share one. */
function wishesOf(request: SoftmaxRequest): [string, unknown][] {
  return Object.entries(request)
    .filter(([name, value]) => value !== undefined && value !== 'auto' && !OWN_FIELDS.includes(name))
    .sort();
}

function combine(a: Shape, b: Shape): Shape {
  return {
    rows: a.rows + b.rows,
    dim: Math.max(a.dim, b.dim),
    narrowest: Math.min(a.narrowest, b.narrowest),
    widest: Math.max(a.widest, b.widest),
  };
}

/** Both parts of the cost grow with the rounds, and there is one for each doubling of the width. */
function cost({ rows, dim, widest }: Shape): number {
  return Math.log2(2 + widest) * (FIXED_COST_PLACES + ceilPowerOfTwo(rows) * dim);
}

function isWorthJoining(a: Shape, b: Shape): boolean {
  const both = combine(a, b);
  if (both.rows * both.dim > MAX_PLACES || both.widest > MAX_WIDTH_RATIO * both.narrowest) return false;
  return cost(both) < cost(a) + cost(b);
}

/** The longest rows first, so that a group's row length is fixed by its first member. */
function formGroups(calls: Call[]): Call[][] {
  const groups: { calls: Call[]; shape: Shape }[] = [];
  const kind = ({ request }: Call): string => JSON.stringify(wishesOf(request));
  for (const call of calls.sort((a, b) => b.request.dim - a.request.dim)) {
    const shape = shapeOf(call.request);
    const group = groups.find((other) => kind(other.calls[0]) === kind(call) && isWorthJoining(other.shape, shape));
    if (!group) groups.push({ calls: [call], shape });
    else {
      group.calls.push(call);
      group.shape = combine(group.shape, shape);
    }
  }
  return groups.map((group) => group.calls);
}

/** Lines up the tops of the declared ranges, and pads short rows with masked places. The scores stay as they are. */
function join(requests: readonly SoftmaxRequest[]): SoftmaxRequest {
  const { rows, dim, widest } = requests.map(shapeOf).reduce(combine);
  const scores = new Float64Array(rows * dim).fill(-Infinity);
  const shifts = new Float64Array(rows);
  let joined = 0;
  for (const request of requests) {
    for (let row = 0; row < request.rows; row++, joined++) {
      for (let i = 0; i < request.dim; i++) scores[joined * dim + i] = request.scores[row * request.dim + i];
      shifts[joined] = request.range[1] + (request.shifts?.[row] ?? 0);
    }
  }
  return { ...requests[0], scores, rows, dim, range: [-widest, 0], shifts };
}

/** The cost is booked on one call, so that totals stay true. */
function share(group: readonly Call[], whole: SoftmaxResult, stride: number): void {
  const payer = group.find(({ request }) => !request.signal?.aborted);
  let start = 0;
  for (const call of group) {
    const { rows, dim } = call.request;
    const probabilities = new Float64Array(rows * dim);
    for (let row = 0; row < rows; row++, start += stride) {
      probabilities.set(whole.probabilities.subarray(start, start + dim), row * dim);
    }
    call.resolve(call === payer ? { ...whole, probabilities } : { probabilities, bootstraps: 0 });
  }
}
