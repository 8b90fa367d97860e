// The part of onnxruntime-node that we use, as versions 1.14 and 1.30 both have it. The runtime is always
// the caller's own: two copies of one version, or a wrong version, break the process.

export interface RuntimeTensor {
  readonly type: string;
  readonly dims: readonly number[];
  readonly data: ArrayLike<number | bigint | string>;
}

export type Tensors = Record<string, RuntimeTensor>;

export interface RuntimeSession {
  run(feeds: Tensors): Promise<Tensors>;
  /** Missing in 1.14, which leaves sessions to the garbage collector. */
  release?(): Promise<void>;
}

export interface SessionOptions {
  readonly extra?: { readonly session?: Record<string, unknown> };
  readonly externalData?: readonly unknown[];
  readonly [name: string]: unknown;
}

/** A model file, by its path or its bytes. */
export type ModelSource = string | Uint8Array;

export interface Runtime {
  readonly InferenceSession: {
    create(source: ModelSource, options?: SessionOptions): Promise<RuntimeSession>;
    readonly prototype: RuntimeSession;
  };
  readonly Tensor: new (type: string, data: ArrayLike<number>, dims: readonly number[]) => RuntimeTensor;
}

/** Session options for one of many segments that take turns. */
export function segmentOptions(runtime: Runtime, given: SessionOptions, folder?: string): SessionOptions {
  // An arena for each segment would keep the scores of every layer for good.
  const options: SessionOptions = { enableCpuMemArena: false, enableMemPattern: false, ...given };
  // Every session has a thread pool of its own, and idle pools that spin starve the one at work.
  // 1.14 cannot be told to stop, so there a segment gets no pool.
  if (!runtime.InferenceSession.prototype.release) return { ...options, intraOpNumThreads: 1 };
  const session = {
    force_spinning_stop: '1',
    ...(folder && { model_external_initializers_file_folder_path: folder }),
    ...options.extra?.session,
  };
  return { ...options, extra: { ...options.extra, session } };
}
