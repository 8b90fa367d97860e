/** Public bounds on the scores, low then high. */
export type Range = readonly [number, number];

/** The paper's version A or B, or whichever mix of them the planner finds cheapest. */
export type Algorithm = 'auto' | 'a' | 'b';

/** Rows of scores, row after row. -Infinity marks a masked place; a fully masked row gives zeros. */
export interface SoftmaxRequest {
  readonly scores: Float32Array | Float64Array;
  readonly rows: number;
  readonly dim: number;
  readonly range: Range;
  readonly algorithm?: Algorithm;
  /** The accuracy wanted on the worst value. Without it the planner aims at 22 bits and takes what the range allows. */
  readonly bits?: number;
  /** Names the call in progress reports, as in "layer 2 of 5". It stays on the client. */
  readonly label?: string;
  readonly signal?: AbortSignal;
}

export interface SoftmaxResult {
  /** In the layout of the request's scores. Noise can leave a value slightly outside [0, 1]. */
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

/** `fraction` is the part of the current key set, softmax or batch that is done. */
export type Progress =
  | { readonly status: 'warning'; readonly message: string }
  | { readonly status: 'waiting'; readonly message: string }
  | { readonly status: 'calibrating'; readonly fraction: number }
  | { readonly status: 'keys'; readonly fraction: number }
  | { readonly status: 'batch'; readonly finished: number; readonly total: number; readonly fraction: number }
  | {
      readonly status: 'softmax';
      readonly label?: string;
      readonly round: number;
      readonly rounds: number;
      readonly fraction: number;
    };

/** The options that `createSoftmax` and `withEncryptedSoftmax` share. */
export interface SoftmaxOptions {
  /** A Redis URL. Without it the worker runs in this process. */
  readonly redis?: string;
  /** For how many milliseconds a call waits for others to share its job; 20 by default, and 0 for no sharing. */
  readonly mergeWait?: number;
  /** `auto`, `cpu`, `opencl` or `opencl:INDEX`. */
  readonly device?: string;
  readonly threads?: number;
  /** `n16`, the default, or the toy ring `insecure-n12`. */
  readonly params?: string;
  /** The folder that keeps the keys; the user's cache folder by default. */
  readonly keys?: string;
  /** Which library makes the secret key, encrypts and decrypts. */
  readonly client?: 'native' | 'seal';
  /** Runs the circuit on floats with injected noise. Nothing is encrypted. */
  readonly simulate?: boolean;
  readonly onProgress?: (progress: Progress) => void;
  readonly signal?: AbortSignal;
}
