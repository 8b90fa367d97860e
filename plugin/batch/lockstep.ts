/** Holds requests until it is told to send them off together. */
export interface Pool<Request, Answer> {
  readonly size: number;
  add(request: Request): Promise<Answer>;
  send(): void;
}

/**
 * Keeps a known number of sequential callers together: their requests go out when each of them has one waiting.
 * Unlike a timed wait, this cannot miss a slow caller, and it never waits longer than it must.
 */
export class Lockstep<Request, Answer> {
  constructor(
    private readonly pool: Pool<Request, Answer>,
    private callers: number,
  ) {}

  run(request: Request): Promise<Answer> {
    const answer = this.pool.add(request);
    this.sendIfAllWait();
    return answer;
  }

  /** A caller that has no more to ask must say so, or the others wait for ever. */
  leave(): void {
    this.callers--;
    this.sendIfAllWait();
  }

  private sendIfAllWait(): void {
    if (this.pool.size > 0 && this.pool.size >= this.callers) this.pool.send();
  }
}
