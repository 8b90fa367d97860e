/** `fraction` is the part of the current key set, softmax, batch, file or step that is done. */
export type Progress =
  | { readonly status: 'warning'; readonly message: string }
  | { readonly status: 'waiting'; readonly message: string }
  | { readonly status: 'calibrating'; readonly fraction: number }
  /** A program's `compile` tries ever finer circuits, until one is accurate enough. */
  | { readonly status: 'compiling'; readonly attempt: number; readonly fraction: number }
  | { readonly status: 'keys'; readonly fraction: number }
  | { readonly status: 'batch'; readonly finished: number; readonly total: number; readonly fraction: number }
  | {
      readonly status: 'softmax';
      readonly label?: string;
      readonly round: number;
      readonly rounds: number;
      readonly fraction: number;
    }
  /** A compiled program, whose operations are the rounds. */
  | { readonly status: 'program'; readonly round: number; readonly rounds: number; readonly fraction: number }
  | { readonly status: 'download'; readonly file: string; readonly fraction: number }
  | {
      /** One step of a whole encrypted model: a prompt, a further token, or an encoder's run, whose `token` is 0. */
      readonly status: 'model';
      readonly token: number;
      readonly layer: number;
      readonly layers: number;
      readonly fraction: number;
      /** An estimate, for this step. */
      readonly secondsLeft: number;
    };

/** How a caller follows a long call, and stops it. */
export interface Listeners {
  readonly onProgress?: (progress: Progress) => void;
  readonly signal?: AbortSignal;
}

const emitted = new Set<string>();

/** A program that does not listen for progress is warned through Node, once for each message. */
export function warn(message: string, onProgress?: Listeners['onProgress']): void {
  if (onProgress) return onProgress({ status: 'warning', message });
  if (!emitted.has(message)) process.emitWarning(message, 'CiphermaxWarning');
  emitted.add(message);
}

export function warnIfInsecure(
  { name, insecure }: { name: string; insecure: boolean },
  onProgress?: Listeners['onProgress'],
): void {
  if (insecure) warn(`The parameters "${name}" are a toy for tests, and protect nothing.`, onProgress);
}
