// What a client needs of a worker, whether that runs in this process or behind a queue. Only public bytes pass here.

/** An evaluation key. The digest is the SHA-256 that ends its stored form, in hex, so it addresses the key by content. */
export interface KeyReference {
  readonly name: string;
  readonly digest: string;
  /** Its file, which a worker in this process reads by itself. This never goes through a queue. */
  readonly path?: string;
}

export interface JobProgress {
  readonly round: number;
  readonly rounds: number;
  /** The part of the job's work that is done. */
  readonly fraction: number;
}

/** A job of a model. It is one of a series, whose jobs take up the ciphertexts of earlier results. */
export interface ModelRoute {
  /** Only a worker that has the model with this digest can take the job. */
  readonly digest: string;
  /** The digests (outline.ts) of the ciphertexts that later jobs of the series will need. */
  readonly held: () => readonly string[];
}

export interface Assignment {
  /** A stored job (envelope.ts). The worker may take over its memory, and leave it empty. */
  readonly job: Uint8Array;
  /** Every key that the job uses. */
  readonly keys: readonly KeyReference[];
  /** Called only for keys that the worker lacks. The worker may take over the memory of what it returns. */
  readonly readKey: (key: KeyReference) => Promise<Uint8Array>;
  readonly model?: ModelRoute;
  readonly onProgress?: (progress: JobProgress) => void;
  readonly signal?: AbortSignal;
}

export interface Worker {
  /** Gives a stored result. Calls may overlap. */
  evaluate(assignment: Assignment): Promise<Uint8Array>;
  /** Says that no later job should need these ciphertexts. If one does, it sends them again. */
  release?(digests: readonly string[]): void;
  close(): Promise<void>;
}
