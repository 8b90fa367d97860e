import { calibrateModel } from '../../../models/compile/calibration.js';
import type { ModelConfig } from '../../../models/files/config.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { uniform } from '../../he/kit.js';

export const tokensOf = ({ vocabulary }: ModelConfig, count: number, seed: number) =>
  Array.from(uniform(count, seed, 0, vocabulary), Math.floor);

/** Both halves of a model, calibrated on random tokens with the seeds below 20, and on any others given. */
export async function openCalibrated(folder: string, more: number[][] = []) {
  const { files, config, weights, embedding } = openCheckpoint(folder);
  const sequences = Array.from({ length: 20 }, (_, seed) => tokensOf(config, seed < 8 ? 24 : 3, seed));
  const ranges = await calibrateModel(config, weights, [...sequences, ...more]);
  return {
    model: { digest: 'a test', config, ranges, embedding },
    served: { digest: 'a test', files, ranges, context: config.context },
  };
}
