// Users take turns at the workers, a job at a time, however many calls each has.
import { orAbort } from '../support/signals.js';

export class Turns {
  /** By user. The one whose last turn is longest ago is first. */
  private readonly lines = new Map<string, (() => void)[]>();
  private places = 1;
  private taken = 0;

  get waiting(): number {
    return [...this.lines.values()].reduce((total, line) => total + line.length, 0);
  }

  /** As many jobs go out as there are workers, since a queue would serve any more in the order of their coming. */
  resize(workers: number): void {
    this.places = Math.max(1, workers);
    this.admit();
  }

  async take<T>(user: string, signal: AbortSignal, job: () => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    const line = this.lines.get(user) ?? [];
    let admit!: () => void;
    const admitted = new Promise<void>((resolve) => (admit = resolve));
    line.push(admit);
    this.lines.set(user, line);
    this.admit();
    try {
      await orAbort(admitted, signal);
      return await job();
    } finally {
      if (line.includes(admit)) line.splice(line.indexOf(admit), 1);
      else this.taken--;
      this.sendBack(user);
      this.admit();
    }
  }

  private admit(): void {
    while (this.taken < this.places && this.lines.size > 0) {
      const [[user, line]] = this.lines;
      this.taken++;
      line.shift()!();
      this.sendBack(user);
    }
  }

  private sendBack(user: string): void {
    const line = this.lines.get(user);
    this.lines.delete(user);
    if (line?.length) this.lines.set(user, line);
  }
}
