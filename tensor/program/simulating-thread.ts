// The entry of the thread that simulations.ts runs on.
import { serveCalls } from '../../jobs/remote-calls.js';
import { restoredRunner, type Portable } from './simulations.js';
import type { FloatInputs } from './source.js';

let runner: ReturnType<typeof restoredRunner>;

const functions = {
  open(circuit: Portable): void {
    runner = restoredRunner(circuit);
  },
  run: (inputs: FloatInputs): ReturnType<typeof runner> => runner(inputs),
};

export type SimulatingFunctions = typeof functions;

serveCalls(functions);
