import type { SoftmaxRequest, SoftmaxResult, SoftmaxService } from '../attention/softmax.js';
import { Gathering } from './gathering.js';

/**
 * Keeps a known number of sequential callers together: their requests go out when each of them has one waiting.
 * Unlike a timed wait, this cannot miss a slow caller, and it never waits longer than it must.
 */
export class Lockstep {
  private readonly gathering: Gathering;

  constructor(
    service: SoftmaxService,
    private callers: number,
  ) {
    this.gathering = new Gathering(service);
  }

  run(request: SoftmaxRequest): Promise<SoftmaxResult> {
    const result = this.gathering.add(request);
    this.sendIfAllWait();
    return result;
  }

  /** A caller that has no more to ask must say so, or the others wait for ever. */
  leave(): void {
    this.callers--;
    this.sendIfAllWait();
  }

  private sendIfAllWait(): void {
    if (this.gathering.size >= this.callers) this.gathering.send();
  }
}
