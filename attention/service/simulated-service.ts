// The same plans and circuit on floats with injected noise. Nothing is encrypted.
import { setImmediate as breathe } from 'node:timers/promises';
import { gridStep, roundToGrid } from '../../he/grid.js';
import type { Params } from '../../he/params.js';
import { Simulator, type SimulatedCiphertext } from '../../he/simulator.js';
import { UNOBSERVED } from '../../jobs/program.js';
import { closedError } from '../../support/errors.js';
import { warn } from '../../support/progress.js';
import type { Listeners } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import { unpackSlots } from '../softmax/packing.js';
import { bootstrapCount } from '../softmax/plan.js';
import { circuitOfTask } from '../softmax/programs.js';
import { accuracyWarning, packScores, partsOf, type Request } from './request.js';
import type { SoftmaxResult, SoftmaxService } from './service.js';

export class SimulatedService implements SoftmaxService {
  readonly simulated = true;
  private readonly simulator: Simulator;
  private readonly closed = new AbortController();

  constructor(
    private readonly params: Params,
    private readonly options: Listeners = {},
  ) {
    this.simulator = new Simulator(params);
  }

  async run(request: Request): Promise<SoftmaxResult> {
    const { params, simulator, options } = this;
    const parts = await linkSignals([this.closed.signal, options.signal, request.signal], ({ signal }) =>
      partsOf(params, { ...request, signal }),
    );
    const message = accuracyWarning(request, parts);
    if (message) warn(message, options.onProgress);
    const probabilities = new Float64Array(request.scores.length);
    let bootstraps = 0;
    for (const part of parts) {
      const rounds = part.plan.rounds.length;
      const fraction = part.firstRow / request.rows;
      options.onProgress?.({ status: 'softmax', label: request.label, round: 0, rounds, fraction });
      await breathe();
      for (const signal of [this.closed.signal, options.signal, request.signal]) signal?.throwIfAborted();
      const load = (index: number): SimulatedCiphertext =>
        simulator.encrypt(packScores(params, request, part, index), part.ciphertexts[index]);
      const rows = probabilities.subarray(part.firstRow * request.dim);
      const results = circuitOfTask(part).run(simulator, { stackSize: 1, load }, UNOBSERVED);
      results.forEach((result, index) => {
        const slots = roundToGrid(simulator.decode(result)[0], gridStep(params, result.scale, request.bits));
        unpackSlots(part.layout, index, slots, rows);
      });
      bootstraps += bootstrapCount(part.plan, results.length);
    }
    return { probabilities, bootstraps };
  }

  async close(): Promise<void> {
    this.closed.abort(closedError());
  }
}
