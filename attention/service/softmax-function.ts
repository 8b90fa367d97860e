import { inFormOf, tableOf, type RowOptions, type Rows } from './rows.js';
import type { SoftmaxRequest, SoftmaxService } from './service.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { checkOptionNames } from '../../support/options.js';
import type { Listeners } from '../../support/progress.js';

export interface CallOptions extends RowOptions, Pick<SoftmaxRequest, 'range' | 'algorithm' | 'bits' | 'signal'> {}

/** The softmax of each row, in the form of the input. -Infinity masks a place. Calls may overlap. */
export interface Softmax {
  (rows: readonly (readonly number[])[], options: CallOptions): Promise<number[][]>;
  (rows: readonly Float32Array[], options: CallOptions): Promise<Float32Array[]>;
  (rows: readonly Float64Array[], options: CallOptions): Promise<Float64Array[]>;
  (rows: Float32Array, options: CallOptions): Promise<Float32Array>;
  (rows: Float64Array, options: CallOptions): Promise<Float64Array>;
  /** Stops the calls that are under way, and frees the worker. */
  close(): Promise<void>;
}

/** A call without one of these would give other numbers than its caller meant. */
const CHANGE_RESULTS = ['causal', 'dim', 'bits'] as const;

/** `created` holds the options of `createSoftmax`, which a program may also pass to each call. */
export function softmaxOver(service: SoftmaxService, created: Listeners & Partial<CallOptions> = {}): Softmax {
  async function softmax(rows: Rows, call: CallOptions): Promise<Rows> {
    if (typeof call !== 'object' || call === null) throw badArgument('the options', '{ range: [low, high] }', call);
    checkOptionNames('softmax', call, created.onProgress);
    const missed = CHANGE_RESULTS.find((name) => created[name] && call[name] === undefined);
    if (missed) {
      throw new CiphermaxError(
        'BAD_ARGUMENT',
        `\`${missed}\` is not an option of createSoftmax. Pass it to each call.`,
      );
    }
    const { range, algorithm, bits, signal } = call;
    const table = tableOf(rows, call);
    const restore = inFormOf(rows, table.dim);
    return restore((await service.run({ ...table, range, algorithm, bits, signal })).probabilities);
  }
  return Object.assign(softmax, { close: () => service.close() }) as Softmax;
}
