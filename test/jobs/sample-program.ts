// The code of docs/architecture.md. runner.test.ts runs it, and holds the page to this file.
import { z } from 'zod';
import type { Stack, CircuitEvaluator } from '../../he/evaluator.js';
import type { RealMatrix } from '../../he/linear/matrix.js';
import { multiply } from '../../he/operations.js';
import { paramsNamed } from '../../he/params.js';
import { Simulator } from '../../he/simulator.js';
import { dryRunSteps } from '../../jobs/dry-run.js';
import { checkCount, readField } from '../../jobs/envelope.js';
import type { JobProgram } from '../../jobs/program.js';

/** out[i] = in[i + lag] − in[i] */
function differences(lag: number): RealMatrix {
  return {
    name: `differences-${lag}`,
    period: 1,
    offsets: [0, lag],
    entries: { rule: 'listed', diagonals: [Float64Array.of(-1), Float64Array.of(1)] },
  };
}

function roughness<C extends Stack>(ev: CircuitEvaluator<C>, x: C, lag: number): C {
  return ev.scope(() => {
    const steps = ev.multiplyMatrices([[differences(lag), x]], { level: x.level - 1, scale: ev.params.scale });
    const squares = multiply(ev, steps, steps);
    return ev.sumRotations(squares, [[0, 1, 2, 3]], false);
  });
}

const params = paramsNamed('insecure-n12');
const input = { level: 3, scale: params.scale };

const simulator = new Simulator(params);
const x = simulator.encode(() => Float64Array.of(1, 2, 4, 8), input, 1);
const [slots] = simulator.decode(roughness(simulator, x, 1)); // 70 in every slot

const needs = dryRunSteps(params, (ev, stack) => roughness(ev, stack(input, 1), 1));

const fields = z.object({ lag: z.int().min(1).max(3) });

export const ROUGHNESS: JobProgram = {
  circuitFor(job) {
    const { lag } = readField('job', 'program', fields, job.program);
    checkCount('job', job, 1);
    return {
      rounds: 0,
      run: (ev, inputs, observer) => {
        const x = inputs.load(0, 1);
        return [observer.stage('roughness', () => roughness(ev, x, lag))];
      },
    };
  },
};

export { input, needs, params, slots };
