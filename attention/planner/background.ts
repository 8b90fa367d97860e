// Planning on a thread of its own. A search takes up to some seconds, during which the caller's event loop stays free.
import type { Params } from '../../he/params.js';
import { RemoteCalls } from '../../jobs/remote-calls.js';
import { CiphermaxError } from '../../support/errors.js';
import { linkSignals, orAbort } from '../../support/signals.js';
import type { RowLayout } from '../softmax/packing.js';
import { dimOf, isPlanned, planPeaked, rememberPeaked, type PeakedPlan, type PeakedRequest } from './peaked.js';
import { loadPlan, storePlan } from './plan-store.js';
import { queryOf, recall, remember, type Planned, type PlanRequest, type Query } from './planner.js';
import type { PlanningFunctions } from './planning-thread.js';

type Rows = Pick<Query['problem'], 'dim' | 'width'>;

/** The longest rows in the widest range take 4 s on one core. This leaves room for a slow and busy machine. */
const TIME_LIMIT_MS = 120_000;

/** Plans one shape at a time. Its thread starts when first needed, and does not keep a program from ending. */
export class BackgroundPlanner {
  private thread?: RemoteCalls<PlanningFunctions>;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(private readonly limitMs: number = TIME_LIMIT_MS) {}

  /** What `planFor` gives, which then has it at hand too. */
  async plan(params: Params, layout: RowLayout, request: PlanRequest, signal?: AbortSignal): Promise<Planned> {
    const query = queryOf(params, layout, request);
    return recall(query) ?? this.inTurn(signal, async (stop) => recall(query) ?? this.find(query, stop));
  }

  /** The same for `planPeaked`. */
  async planPeaked(params: Params, request: PeakedRequest, signal?: AbortSignal): Promise<PeakedPlan | undefined> {
    if (isPlanned(params, request)) return planPeaked(params, request);
    const rows = { dim: dimOf(request), width: request.width };
    const planned = await this.inTurn(signal, (stop) => this.search('choosePeaked', [params, request], rows, stop));
    return rememberPeaked(params, request, planned);
  }

  private inTurn<T>(signal: AbortSignal | undefined, task: (stop: AbortController) => Promise<T>): Promise<T> {
    return linkSignals([signal], (stop) => {
      const planned = this.turn.then(() => task(stop));
      this.turn = planned.catch(() => undefined);
      return orAbort(planned, stop.signal);
    });
  }

  private async find(query: Query, stop: AbortController): Promise<Planned> {
    const stored = loadPlan(query);
    const planned = stored ?? (await this.search('choosePlan', [query], query.problem, stop));
    if (!stored) storePlan(query, planned);
    return remember(query, planned);
  }

  private async search<Name extends keyof PlanningFunctions>(
    name: Name,
    args: Parameters<PlanningFunctions[Name]>,
    rows: Rows,
    stop: AbortController,
  ): Promise<ReturnType<PlanningFunctions[Name]>> {
    stop.signal.throwIfAborted();
    const timer = setTimeout(() => stop.abort(this.timeUp(rows)), this.limitMs);
    const thread = (this.thread ??= new RemoteCalls(new URL('./planning-thread.js', import.meta.url)));
    try {
      return await thread.call(name, args, stop.signal);
    } catch (error) {
      // A search can only be stopped with its thread. One that merely found no plan leaves the thread sound.
      if (stop.signal.aborted || !(error instanceof CiphermaxError)) {
        this.thread = undefined;
        await thread.close();
      }
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  private timeUp({ dim, width }: Rows): CiphermaxError {
    return new CiphermaxError(
      'CANNOT_PLAN',
      `Planning rows of ${dim} in a range ${width} wide took over ${this.limitMs / 1000} s. ` +
        'Narrow the range, ask for fewer bits, or try again when the machine is less busy.',
    );
  }
}

/** Callers share one, as they share the plans. */
export const planner: BackgroundPlanner = new BackgroundPlanner();
