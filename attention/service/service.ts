import type { Listeners } from '../../support/progress.js';
import type { Algorithm, Range } from '../softmax/range.js';

/** Rows of scores, row after row. -Infinity marks a masked place; a fully masked row gives zeros. */
export interface SoftmaxRequest {
  readonly scores: Float32Array | Float64Array;
  readonly rows: number;
  readonly dim: number;
  readonly range: Range;
  readonly algorithm?: Algorithm;
  /** The accuracy wanted on the worst value. Without it the planner aims at 19 bits, or what the range allows. */
  readonly bits?: number;
  /** Names the call in progress reports, as in "layer 2 of 5". It stays on the client. */
  readonly label?: string;
  readonly signal?: AbortSignal;
  /** Says that every score is known to be in range or masked, so that nothing further down looks at them again. */
  readonly checked?: boolean;
  /** In a merged request, each row's range is `range` moved up by this public amount. Such a request is `checked`. */
  readonly shifts?: Float64Array;
}

export interface SoftmaxResult {
  /** In the layout of the request's scores, and rounded (he/grid.ts). Noise can leave a value slightly outside [0, 1]. */
  readonly probabilities: Float64Array;
  readonly bootstraps: number;
  /** What each job cost, for benchmarks. The simulator has none. */
  readonly reports?: readonly JobReport[];
}

export interface JobReport {
  readonly device: string;
  /** By stage. `evaluate` is the worker's whole time but for loading keys; `encrypt` and `decrypt` are the client's. */
  readonly seconds: Readonly<Record<string, number>>;
  /** Totals of the device for this job, and the bytes of the job, its keys and its result. */
  readonly counters: Readonly<Record<string, number>>;
}

/** What a caller such as the plugin needs of an encrypted softmax, wherever its worker runs. */
export interface SoftmaxService {
  /** True when a float model stands in for the ciphertexts. */
  readonly simulated: boolean;
  /** Calls may overlap. */
  run(request: SoftmaxRequest): Promise<SoftmaxResult>;
  close(): Promise<void>;
}

/** The options that `createSoftmax` and `withEncryptedSoftmax` share. */
export interface SoftmaxOptions extends Listeners {
  /** A Redis URL. Without it the worker runs in this process. */
  readonly redis?: string;
  /** For how many milliseconds a call waits for others to share its job; 20 by default, and 0 for no sharing. */
  readonly mergeWait?: number;
  /** `auto`, `cpu`, `cuda`, `cuda:INDEX`, `opencl` or `opencl:INDEX`. */
  readonly device?: string;
  readonly threads?: number;
  /** `n16`, the default, or the toy ring `insecure-n12`. */
  readonly params?: string;
  /** The folder that keeps the keys; the user's data folder by default. */
  readonly keys?: string;
  /** Which library makes the secret key, encrypts and decrypts. */
  readonly client?: 'native' | 'seal';
  /** Runs the circuit on floats with injected noise. Nothing is encrypted. */
  readonly simulate?: boolean;
}
