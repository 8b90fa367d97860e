// How a job and its result travel, as the client sees it: each as one blob, or as an outline and its ciphertexts.
import { openJob } from '../jobs/envelope.js';
import { openOutline, takeApart } from '../jobs/outline.js';
import type { ModelRoute } from '../jobs/worker.js';
import type { CiphertextBlobs } from './ciphertext-blobs.js';
import type { Lease, Leases } from './leases.js';

export interface Cargo {
  /** What the job's input blob holds. */
  readonly input: Uint8Array;
  /** Sends whatever else the job needs and Redis lacks. */
  send(): Promise<unknown>;
  /** Takes the result blob. Undefined if a part of the result is lost. */
  receive(stored: Uint8Array): Promise<Uint8Array | undefined>;
  readonly lease?: Lease;
}

export function wholeCargo(job: Uint8Array): Cargo {
  return { input: job, send: async () => undefined, receive: async (stored) => stored };
}

export function outlinedCargo(job: Uint8Array, model: ModelRoute, blobs: CiphertextBlobs, leases: Leases): Cargo {
  const { outline, ciphertexts } = takeApart(job, openJob);
  const lease = leases.start(model.stranger);
  lease.add([...model.held(), ...ciphertexts.keys()]);
  return {
    input: outline,
    lease,
    // Short jobs may all end before their first renewal.
    send: () => Promise.all([lease.renew(), blobs.store(ciphertexts)]),
    receive(stored) {
      const result = openOutline(stored);
      lease.add(result.ciphertexts.map(({ digest }) => digest));
      return blobs.fill('result', result);
    },
  };
}
