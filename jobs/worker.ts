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
  /**
   * Set by a gateway, to the id of a user's key set. Its keys then pass through a queue only when a worker asks for
   * them, its ciphertexts are kept apart from all others, and a job that breaks a worker is not tried again.
   */
  readonly stranger?: string;
  /** The worker that keeps the series' ciphertexts on its card. No other takes the job as long as that one lives. */
  readonly keeper?: string;
}

/** The card of a worker in this process. */
export interface Residence {
  drop(ids: readonly string[]): void;
}

export interface Assignment {
  /** A stored job (envelope.ts). The worker may take over its memory, and leave it empty. */
  readonly job: Uint8Array;
  /** Every key that the job uses. */
  readonly keys: readonly KeyReference[];
  /** Called only for keys that the worker lacks. The worker may take over the memory of what it returns. */
  readonly readKey: (key: KeyReference) => Promise<Uint8Array>;
  readonly model?: ModelRoute;
  /** See `Tenant`. This never goes through a queue. */
  readonly alone?: boolean;
  readonly onProgress?: (progress: JobProgress) => void;
  readonly signal?: AbortSignal;
}

export interface Worker {
  /** Gives a stored result. Calls may overlap. */
  evaluate(assignment: Assignment): Promise<Uint8Array>;
  /** Says that no later job should need these ciphertexts. If one does, it sends them again. */
  release?(digests: readonly string[], stranger?: string): void;
  readonly residence?: Residence;
  close(): Promise<void>;
}
