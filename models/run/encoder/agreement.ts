// How far an encoder's circuits leave its results from those in floats.
import type { Params } from '../../../he/params.js';
import type { Listeners } from '../../../support/progress.js';
import type { ModelRanges } from '../../files/ranges.js';
import type { Checkpoint } from '../../files/weights.js';
import type { LogitError } from '../logit-error.js';
import { type EncoderText, usualOutput } from './encoder.js';
import { simulatedEncoder } from './keyed.js';
import { plainEncoder } from './plain.js';
import { paddedLength } from './runs.js';

/** Over all texts. */
export interface Agreement {
  readonly worst: number;
  /** The least. */
  readonly cosine: number;
}

type Rows = readonly ArrayLike<number>[];

export function agreementOf(actual: Rows, expected: Rows): Agreement {
  const dot = (a: number[], b: number[]): number => a.reduce((sum, value, i) => sum + value * b[i], 0);
  let worst = 0;
  let cosine = 1;
  for (const [text, values] of expected.entries()) {
    const wanted = Array.from(values);
    const got = Array.from(actual[text]);
    worst = wanted.reduce((most, value, i) => Math.max(most, Math.abs(value - got[i])), worst);
    cosine = Math.min(cosine, dot(wanted, got) / Math.sqrt(dot(wanted, wanted) * dot(got, got)));
  }
  return { worst, cosine };
}

/** In the simulator, on the longest of the texts that take the smallest run. */
export async function measureEncoderError(
  params: Params,
  { files, config, weights, embedding }: Checkpoint,
  compiled: { readonly ranges: ModelRanges; readonly context: number },
  texts: readonly EncoderText[],
  listeners: Listeners = {},
): Promise<LogitError> {
  const byFit = ({ ids: a }: EncoderText, { ids: b }: EncoderText): number =>
    paddedLength(a.length) - paddedLength(b.length) || b.length - a.length;
  const sample = texts.toSorted(byFit).slice(0, 1);
  const output = usualOutput(config);
  const model = { digest: '', ...compiled };
  const simulated = simulatedEncoder(params, { ...model, config, embedding }, { ...model, files }, listeners);
  const actual = await simulated.encode(sample, output).finally(() => simulated.close());
  const expected = await plainEncoder(config, weights).encode(sample, output, listeners);
  return { worst: agreementOf(actual, expected).worst, tokens: sample[0].ids.length };
}
