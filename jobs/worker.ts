// What a client needs of a worker, whether that runs in this process or behind a queue. Only public bytes pass here.

/** An evaluation key. The digest is the SHA-256 that ends its stored form, in hex, so it addresses the key by content. */
export interface KeyReference {
  readonly name: string;
  readonly digest: string;
}

export interface JobProgress {
  readonly round: number;
  readonly rounds: number;
  /** The part of the job's work that is done. */
  readonly fraction: number;
}

export interface Assignment {
  /** A stored job (envelope.ts). The worker may take over its memory, and leave it empty. */
  readonly job: Uint8Array;
  /** Every key that the job uses. */
  readonly keys: readonly KeyReference[];
  /** Called only for keys that the worker lacks. The worker may take over the memory of what it returns. */
  readonly readKey: (key: KeyReference) => Promise<Uint8Array>;
  readonly onProgress?: (progress: JobProgress) => void;
  readonly signal?: AbortSignal;
}

export interface Worker {
  /** Gives a stored result. Calls may overlap. */
  evaluate(assignment: Assignment): Promise<Uint8Array>;
  close(): Promise<void>;
}
