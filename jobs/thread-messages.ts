// What passes between local-worker.ts and its thread.
import { CiphermaxError, type ErrorCode } from '../support/errors.js';
import type { Pulse } from './pulse.js';
import type { RunnerOptions } from './runner.js';
import type { JobProgress, KeyReference } from './worker.js';

export interface ThreadSetup {
  readonly options: RunnerOptions;
  readonly params?: string;
  readonly served?: unknown;
  /** Set to 1 to stop the current job. Shared memory is all that a busy thread can see. */
  readonly abort: Int32Array;
  readonly pulse: Pulse;
}

export type ToThread =
  | {
      readonly type: 'run';
      readonly job: Uint8Array;
      readonly keys: readonly KeyReference[];
      readonly alone?: boolean;
    }
  | { readonly type: 'drop'; readonly ids: readonly string[] }
  /** Without bytes if reading failed. */
  | { readonly type: 'key'; readonly bytes?: Uint8Array }
  | { readonly type: 'close' };

export interface Failure {
  readonly type: 'failed';
  readonly code?: ErrorCode;
  readonly message: string;
  readonly stack?: string;
  /** The device failed and does not open again, so no later job can succeed. */
  readonly deviceGone?: boolean;
}

export type FromThread =
  | { readonly type: 'opened'; readonly description: string; readonly warnings: readonly string[] }
  | { readonly type: 'needKey'; readonly key: KeyReference }
  | { readonly type: 'progress'; readonly progress: JobProgress }
  | { readonly type: 'done'; readonly result: Uint8Array }
  | Failure;

export function failureOf(error: unknown): Failure {
  const { message, stack } = error as Error;
  const code = error instanceof CiphermaxError ? error.code : undefined;
  return { type: 'failed', code, message, stack };
}

export function errorOf({ code, message, stack }: Failure): Error {
  return code ? new CiphermaxError(code, message) : Object.assign(new Error(message), { stack });
}

/** The memory to hand over with some bytes: theirs, unless they share it. Small buffers may come from Node's pool. */
export function transferOf(bytes?: Uint8Array): ArrayBuffer[] {
  const whole = bytes && bytes.length > 2 ** 16 && bytes.length === bytes.buffer.byteLength;
  return whole && bytes.buffer instanceof ArrayBuffer ? [bytes.buffer] : [];
}
