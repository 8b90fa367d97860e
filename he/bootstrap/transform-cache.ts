import type { Basis } from '../ring/poly.js';
import type { Ring } from '../ring/ring.js';
import { dftMatrix } from './dft-matrices.js';
import type { StageRun } from './layout.js';
import { encodeMatrix, type EncodedMatrix } from './linear-transform.js';

const MAX_CACHED_MATRICES = 96;

export interface MatrixId {
  readonly slots: number;
  readonly run: StageRun;
  readonly inverse: boolean;
  readonly scale: number;
  readonly basis: Basis;
}

/** Encoded matrices on one ring. They are public, so every key set shares them. */
export class TransformCache {
  private readonly matrices = new Map<string, EncodedMatrix>();

  constructor(private readonly ring: Ring) {}

  get ids(): MatrixId[] {
    return [...this.matrices.keys()].map((name) => JSON.parse(name) as MatrixId);
  }

  get(id: MatrixId): EncodedMatrix {
    const { ring } = this;
    const name = JSON.stringify(id);
    const matrix =
      this.matrices.get(name) ??
      ring.lasting(() => encodeMatrix(ring, dftMatrix(id.slots, id.run, id.inverse), id.basis, id.scale));
    // A map keeps the order of insertion, so its first entry is the one longest unused.
    this.matrices.delete(name);
    this.matrices.set(name, matrix);
    if (this.matrices.size > MAX_CACHED_MATRICES) {
      const [[oldest, evicted]] = this.matrices;
      this.matrices.delete(oldest);
      ring.free(evicted);
    }
    return matrix;
  }
}
