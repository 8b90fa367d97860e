import type { NativeDevice } from './addon.js';

/**
 * The launches of some work on a card. Replaying them repeats the work on whatever the same buffers and tables then hold.
 * The addon notices a buffer that has been freed or evicted. All else that a replay relies on is a requirement.
 */
export class Recording {
  private readonly requirements = new Map<unknown, () => boolean>();
  private handle?: number;
  private pauses = 0;
  private spoiled = false;

  constructor(
    private readonly native: NativeDevice,
    arenaBytes: number,
    runs: boolean,
  ) {
    native.startRecording(arenaBytes, runs);
  }

  get paused(): boolean {
    return this.pauses > 0;
  }

  /** `body` runs once, and no replay repeats it. */
  aside<T>(body: () => T): T {
    if (this.pauses++ === 0) this.native.pauseRecording(true);
    try {
      return body();
    } finally {
      if (--this.pauses === 0) this.native.pauseRecording(false);
    }
  }

  /** `renew` runs before each replay, once for each subject. It brings that up to date, or says that it cannot. */
  requires(subject: unknown, renew: () => boolean): void {
    this.requirements.set(subject, renew);
  }

  /** For work that a replay would not get right. */
  spoil(): void {
    this.spoiled = true;
  }

  end(): void {
    this.handle = this.native.endRecording();
  }

  /** False, with nothing run, if it no longer serves. `beforePiece` hears what share comes next, and may throw. */
  replay(beforePiece: (share: number) => void): boolean {
    const { native, handle } = this;
    if (handle === undefined || this.spoiled) return false;
    for (const renew of this.requirements.values()) if (!renew()) return false;
    const pieces = native.cue(handle);
    for (let piece = 0; piece < pieces; piece++) {
      beforePiece(1 / pieces);
      native.play(handle, piece);
    }
    return pieces > 0;
  }

  free(): void {
    if (this.handle !== undefined) this.native.freeRecording(this.handle);
    this.handle = undefined;
  }
}
