// How far a model's circuits leave its logits from those in floats, measured in the simulator.
import type { Params } from '../../he/params.js';
import type { Listeners } from '../../support/progress.js';
import type { ModelRanges } from '../files/ranges.js';
import { countWeights } from '../files/outline.js';
import type { Checkpoint } from '../files/weights.js';
import { simulatedDecoder } from './decoder.js';
import { plainDecoder } from './plain.js';

export interface LogitError {
  /** Over the whole vocabulary. */
  readonly worst: number;
  /** How many tokens' logits were compared. */
  readonly tokens: number;
}

/** Longer prompts take the same kinds of step. */
const LENGTH = 8;
const SEQUENCES = 4;
/** Past this, one sequence takes about a fifth of the time that calibration does, and must do. */
const MANY_WEIGHTS = 16e6;

/** Sequences of one length, from all over the list. */
function samplesOf(sequences: readonly (readonly number[])[], count: number, context: number): number[][] {
  const longest = sequences.reduce((most, { length }) => Math.max(most, length), 0);
  const length = Math.min(LENGTH, context, longest);
  const candidates = sequences.filter((tokens) => tokens.length >= length);
  const stride = Math.ceil(candidates.length / count);
  return candidates.filter((_, i) => i % stride === 0).map((tokens) => tokens.slice(0, length));
}

/** On the start of some calibration sequences: at position 0, after a prompt, and after a further token. */
export async function measureLogitError(
  params: Params,
  { files, config, weights, embedding }: Checkpoint,
  { ranges, context }: { readonly ranges: ModelRanges; readonly context: number },
  sequences: readonly (readonly number[])[],
  listeners: Listeners = {},
): Promise<LogitError> {
  const samples = samplesOf(sequences, countWeights(config) > MANY_WEIGHTS ? 1 : SEQUENCES, context);
  const { length } = samples[0];
  const ends = [...new Set([1, Math.max(1, length - 1), length])];
  const model = { digest: '', ranges, context };
  const simulated = simulatedDecoder(params, { ...model, config, embedding }, { ...model, files }, listeners);
  try {
    const circuits = simulated.converseTogether();
    const floats = plainDecoder(config, weights).converseTogether();
    let worst = 0;
    for (const [i, end] of ends.entries()) {
      const lists = samples.map((tokens) => tokens.slice(ends[i - 1] ?? 0, end));
      const actual = await circuits.advance(lists);
      for (const [sequence, expected] of (await floats.advance(lists, listeners)).entries()) {
        worst = expected.reduce((most, logit, id) => Math.max(most, Math.abs(logit - actual[sequence][id])), worst);
      }
    }
    return { worst, tokens: ends.length * samples.length };
  } finally {
    await simulated.close();
  }
}
