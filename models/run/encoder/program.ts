// The worker's side of an encoder: it derives each job's circuit itself, from its own weights and ranges.
import { checkCount } from '../../../jobs/envelope.js';
import { UNMETERED } from '../../../jobs/program.js';
import { inputTargets } from '../../../tensor/program/job.js';
import { asEncoder } from '../../blocks/encoder.js';
import { encoderStageOf } from '../../compile/encoder-stages.js';
import type { Stage } from '../../compile/stages.js';
import type { ServedModel } from '../../files/served.js';
import { checkpointOf } from '../../files/weights.js';
import { circuitOfStages, type CircuitMaker, misfit } from '../job.js';
import { checkEncoderOutput } from './encoder.js';
import type { EncoderJob } from './job.js';
import { checkRunSize } from './runs.js';

export function openServedEncoder(served: ServedModel, steep = false): CircuitMaker<EncoderJob> {
  const { digest, files, ranges, context } = served;
  const checkpoint = checkpointOf(files);
  const model = { digest, config: asEncoder(checkpoint.config), weights: checkpoint.weights, ranges, steep };
  return (params, job, ciphertexts, meter = UNMETERED) => {
    checkEncoderOutput(model.config, job);
    checkRunSize(params, model.config, context, job);
    if (job.first + job.placements.length > model.config.layers + 1) throw misfit('its stages cannot be right');
    const stages: Stage[] = [];
    for (const [i, placements] of job.placements.entries()) {
      meter(0);
      const stage = job.first + i;
      const state = stage === 0 ? undefined : (stages.at(-1)?.output ?? ciphertexts[0]);
      stages.push(encoderStageOf(params, model, job, { stage, state, placements }));
    }
    const expected = stages.flatMap(({ circuit }, i) => inputTargets(params, circuit).slice(i === 0 ? 0 : 1));
    checkCount('job', { ciphertexts }, expected.flat().length);
    return circuitOfStages(params, stages, []);
  };
}
