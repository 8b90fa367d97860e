import type { SoftmaxRequest, SoftmaxResult, SoftmaxService } from './service.js';
import { RequestPool } from './request-pool.js';

/**
 * Keeps a known number of sequential callers together: their requests go out when each of them has one waiting.
 * Unlike a timed wait, this cannot miss a slow caller, and it never waits longer than it must.
 */
export class Lockstep {
  private readonly pool: RequestPool;

  constructor(
    service: SoftmaxService,
    private callers: number,
  ) {
    this.pool = new RequestPool(service);
  }

  run(request: SoftmaxRequest): Promise<SoftmaxResult> {
    const result = this.pool.add(request);
    this.sendIfAllWait();
    return result;
  }

  /** A caller that has no more to ask must say so, or the others wait for ever. */
  leave(): void {
    this.callers--;
    this.sendIfAllWait();
  }

  private sendIfAllWait(): void {
    if (this.pool.size >= this.callers) this.pool.send();
  }
}
