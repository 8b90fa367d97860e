// The entry of the thread that simulations.ts runs on.
import { paramsNamed } from '../../he/params.js';
import { serveCalls } from '../../jobs/remote-calls.js';
import type { FloatTensor } from '../floats.js';
import { simulationsOf, type Framed } from './ports.js';
import type { FloatInputs } from './source.js';
import { restoreCircuit, type storeCircuit } from './stored-circuit.js';

/** A circuit and its ports as plain data. */
interface Portable extends Pick<Framed, 'inputs' | 'outputs'>, ReturnType<typeof storeCircuit> {
  readonly params: string;
}

let simulation: ReturnType<typeof simulationsOf>;

const functions = {
  open({ params: name, stored, bytes, inputs, outputs }: Portable): void {
    const params = paramsNamed(name);
    simulation = simulationsOf({ params, circuit: restoreCircuit('program', params, stored, bytes), inputs, outputs });
  },
  run: (inputs: FloatInputs): FloatTensor[] => simulation(inputs),
};

export type SimulatingFunctions = typeof functions;

serveCalls(functions);
