// A program as a job. The job brings its whole circuit, with the constants as its attachment.
//
//   the job      the ciphertexts of each input
//   the result   those of each output, and then the alarms
import type { Stack, CircuitEvaluator, Target } from '../../he/evaluator.js';
import type { Params } from '../../he/params.js';
import { checkCount, readField } from '../../jobs/envelope.js';
import type { Circuit, Inputs, Observer, ProgramTable } from '../../jobs/program.js';
import { checkVersion, SAME_RELEASE } from '../../support/version.js';
import { runCircuit } from '../circuit/run.js';
import type { TensorCircuit } from '../circuit/step.js';
import { ciphertextsOf, logSlotsOf } from '../packing/layout.js';
import { circuitSchema, restoreCircuit } from './stored-circuit.js';

export const JOB_FIELDS = { name: 'tensor', version: 2 } as const;

/** The level and scale of each ciphertext of each input. */
export function inputTargets(params: Params, { steps }: TensorCircuit): Target[][] {
  const inputs = steps.filter(({ kind }) => kind === 'input');
  return inputs.map(({ layout, level, scale }) =>
    ciphertextsOf(logSlotsOf(params), layout).map(() => ({ level, scale })),
  );
}

/** A round is one of the caller's operations. */
export function circuitOf(params: Params, circuit: TensorCircuit): Circuit {
  const targets = inputTargets(params, circuit);
  const rounds = new Map([...new Set(circuit.steps.map(({ label }) => label))].map((label, i) => [label, i + 1]));
  function run<C extends Stack>(ev: CircuitEvaluator<C>, inputs: Inputs<C>, observer: Observer): C[] {
    let next = 0;
    let round = 0;
    const load = (input: number): C[] => targets[input].map(() => inputs.load(next, ++next));
    const { outputs, alarms } = runCircuit(ev, circuit, load, observer, ({ label }) => {
      round = Math.max(round, rounds.get(label)!);
      observer.round(round);
    });
    return [...outputs.flat(), ...alarms];
  }
  return { rounds: rounds.size, run };
}

export const TENSOR_PROGRAMS: ProgramTable = {
  [JOB_FIELDS.name]: {
    circuitFor(job, meter) {
      const { params } = job.owner;
      checkVersion("This job's program", job.program, JOB_FIELDS.version, SAME_RELEASE);
      const stored = readField('job', 'program', circuitSchema, job.program);
      const circuit = restoreCircuit('job', params, stored, job.attachment ?? new Uint8Array(0), meter);
      checkCount('job', job, inputTargets(params, circuit).flat().length);
      return circuitOf(params, circuit);
    },
  },
};
