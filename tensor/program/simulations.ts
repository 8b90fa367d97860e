// Simulated runs of a circuit while it is compiled. One can take seconds, so all but the smallest go to a thread.
import { setImmediate as breathe } from 'node:timers/promises';
import { RemoteCalls } from '../../jobs/remote-calls.js';
import type { FloatTensor } from '../floats.js';
import { ciphertextsOf, logSlotsOf } from '../packing/layout.js';
import { simulationsOf, type Framed } from './ports.js';
import type { SimulatingFunctions } from './simulating-thread.js';
import type { FloatInputs } from './source.js';
import { storeCircuit } from './stored-circuit.js';

/** The slots of all steps together. A run of fewer takes some tens of milliseconds, and a thread longer to start. */
const LEAST_FOR_THREAD = 2 ** 19;

/** For one call of `compile`, which tries one circuit after another. */
export class Simulations {
  private thread?: RemoteCalls<SimulatingFunctions>;

  constructor(readonly signal?: AbortSignal) {}

  /** It serves until the next is opened. */
  async open(framed: Framed): Promise<(inputs: FloatInputs) => Promise<FloatTensor[]>> {
    const { signal } = this;
    const { params, circuit, inputs, outputs } = framed;
    const count = circuit.steps.reduce((sum, { layout }) => sum + ciphertextsOf(logSlotsOf(params), layout).length, 0);
    if (count * params.slots < LEAST_FOR_THREAD) {
      const run = simulationsOf(framed);
      return async (values) => {
        await breathe();
        return run(values);
      };
    }
    const thread = (this.thread ??= new RemoteCalls(new URL('./simulating-thread.js', import.meta.url)));
    await thread.call('open', [{ params: params.name, inputs, outputs, ...storeCircuit(circuit) }], signal);
    return (values) => thread.call('run', [values], signal);
  }

  async close(): Promise<void> {
    await this.thread?.close();
  }
}
