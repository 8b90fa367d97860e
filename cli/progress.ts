import type { Progress } from '../support/progress.js';

export interface ProgressStream {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

type Measured = Extract<Progress, { fraction: number }>;

const BAR_WIDTH = 20;
const REDRAW_MS = 100;
const PLAIN_LINE_MS = 5000;
/** An estimate from less work than this jumps about. */
const ESTIMATE_AFTER_MS = 1000;
const ERASE_LINE = '\r\x1b[K';

/** Shows progress with the time remaining: one redrawn bar on a terminal, and a plain line now and then elsewhere. */
export class ProgressDisplay {
  private readonly terminal: boolean;
  private readonly warned = new Set<string>();
  private last?: { readonly progress: Progress; readonly at: number };
  private drawnAt = -Infinity;
  private barShown = false;
  private task = new Pace();
  private calls?: { readonly total: number; readonly pace: Pace; started: number };
  private call?: Extract<Progress, { status: 'softmax' }>;

  /** `now` gives milliseconds. */
  constructor(
    private readonly stream: ProgressStream,
    private readonly now: () => number = () => performance.now(),
  ) {
    this.terminal = Boolean(stream.isTTY) && process.env.TERM !== 'dumb';
  }

  /** Makes the bar and the time remaining cover the next `total` softmax calls, which must run one after another. */
  expectCalls(total: number): void {
    this.calls = { total, pace: new Pace(), started: 0 };
    this.call = undefined;
  }

  /** The `onProgress` of the library's options. */
  readonly report = (progress: Progress): void => {
    if (progress.status === 'warning') return this.warn(progress.message);
    const at = this.now();
    const previous = this.last?.progress.status === progress.status ? this.last : undefined;
    this.last = { progress, at };
    const line = progress.status === 'waiting' ? progress.message : this.measure(progress, previous);
    const isNews = !previous || (progress.status === 'waiting' && line !== messageOf(previous.progress));
    if (!isNews && at - this.drawnAt < (this.terminal ? REDRAW_MS : PLAIN_LINE_MS)) return;
    this.drawnAt = at;
    this.barShown = this.terminal;
    // A line that wraps cannot be erased.
    this.stream.write(this.terminal ? ERASE_LINE + line.slice(0, (this.stream.columns || 80) - 1) : `${line}\n`);
  };

  /** Prints each different warning once. */
  readonly warn = (message: string): void => {
    if (!this.warned.has(message)) this.print(`warning: ${message}`);
    this.warned.add(message);
  };

  /** Prints a line that stays. */
  print(line: string): void {
    this.clear();
    this.stream.write(`${line}\n`);
  }

  /** Takes the bar off the screen until the next report. */
  clear(): void {
    if (this.barShown) this.stream.write(ERASE_LINE);
    this.barShown = false;
  }

  private measure(progress: Measured, previous: ProgressDisplay['last']): string {
    // Time spent on another status, such as keys for a new shape, says nothing of this one's pace.
    const elapsed = previous ? this.now() - previous.at : undefined;
    if (!previous || startsAnew(progress, previous.progress as Measured)) this.task = new Pace();
    let pace = this.task;
    let done = progress.fraction;
    if (progress.status === 'softmax' && this.calls) {
      if (!this.call || startsAnew(progress, this.call)) this.calls.started++;
      this.call = progress;
      pace = this.calls.pace;
      done = (this.calls.started - 1 + done) / Math.max(this.calls.total, this.calls.started);
    }
    done = Math.min(1, Math.max(0, done || 0));
    pace.advance(done, elapsed);

    const remaining = progress.status === 'model' ? 1000 * progress.secondsLeft : pace.remainingMs();
    const amount = `${Math.floor(done * 100)}%${remaining ? `, ${formatDuration(remaining / 1000)} left` : ''}`;
    if (!this.terminal) return `${describe(progress)}: ${amount}`;
    return `[${'#'.repeat(Math.round(done * BAR_WIDTH)).padEnd(BAR_WIDTH, '-')}] ${amount}  ${describe(progress)}`;
  }
}

/** The speed of one piece of work, from the steps that were timed. */
class Pace {
  private done?: number;
  private timedWork = 0;
  private timedMs = 0;

  advance(done: number, elapsedMs: number | undefined): void {
    if (this.done !== undefined && elapsedMs !== undefined) {
      this.timedWork += done - this.done;
      this.timedMs += elapsedMs;
    }
    this.done = done;
  }

  remainingMs(): number | undefined {
    if (this.done === undefined || this.timedWork <= 0 || this.timedMs < ESTIMATE_AFTER_MS) return undefined;
    return ((1 - this.done) * this.timedMs) / this.timedWork;
  }
}

const messageOf = (progress: Progress): string | undefined => ('message' in progress ? progress.message : undefined);
const labelOf = (progress: Progress): string | undefined => ('label' in progress ? progress.label : undefined);

function startsAnew(progress: Measured, previous: Measured): boolean {
  return progress.fraction < previous.fraction || labelOf(progress) !== labelOf(previous);
}

function describe(progress: Measured): string {
  if (progress.status === 'batch') return `${progress.finished} of ${progress.total} prompts done`;
  if (progress.status === 'download') return `downloading ${progress.file}`;
  if (progress.status === 'model') {
    return `${progress.token > 0 ? `token ${progress.token}, ` : ''}layer ${progress.layer} of ${progress.layers}`;
  }
  if (progress.status === 'keys') return 'preparing keys';
  if (progress.status !== 'softmax') return 'calibrating ranges';
  const round = progress.round > 0 ? `, round ${progress.round} of ${progress.rounds}` : '';
  return `${progress.label ?? 'softmax'}${round}`;
}

/** As in "12 s", "3 min 5 s" or "2 h 10 min". */
export function formatDuration(seconds: number): string {
  const whole = Math.max(1, Math.round(seconds));
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}
