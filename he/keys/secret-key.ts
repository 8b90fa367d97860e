import { createHash } from 'node:crypto';
import { z } from 'zod';
import { damaged, seal, splitPayload, unseal, type Format } from '../formats/container.js';
import { ownerFields, ownerHeader, readOwner, type Owner } from '../formats/owner.js';
import type { Params } from '../params.js';
import { sampleSparse, sampleTernary, SPARSE_WEIGHT } from '../random.js';

const header = z.object(ownerFields);
const FORMAT: Format<z.infer<typeof header>> = { kind: 'secret key', version: 1, header };

/** The coefficients sit in private fields, so no log, JSON or message to another thread can carry them by accident. */
export class SecretKey implements Owner {
  readonly keyFingerprint: string;
  readonly #dense: Int8Array;
  readonly #sparse: Int8Array;

  /** The sparse secret serves inside a bootstrap only. It is kept, so that keys made later fit those made before. */
  constructor(
    readonly params: Params,
    dense: Int8Array = sampleTernary(params.degree),
    sparse: Int8Array = sampleSparse(params.degree),
  ) {
    this.#dense = dense;
    this.#sparse = sparse;
    this.keyFingerprint = createHash('sha256')
      .update(FORMAT.kind)
      .update(dense)
      .update(sparse)
      .digest('hex')
      .slice(0, 16);
  }

  static load(bytes: Uint8Array): SecretKey {
    const { header, payload } = unseal(FORMAT, bytes);
    const { params, keyFingerprint } = readOwner(FORMAT.kind, header);
    const [dense, sparse] = splitPayload(FORMAT.kind, payload, [params.degree, params.degree]).map(
      (part) => new Int8Array(part),
    );
    const ternary = [dense, sparse].every((part) => part.every((value) => Math.abs(value) <= 1));
    const key = new SecretKey(params, dense, sparse);
    if (!ternary || sparse.filter(Boolean).length !== SPARSE_WEIGHT || key.keyFingerprint !== keyFingerprint) {
      throw damaged(FORMAT.kind, 'its coefficients are not those of a key');
    }
    return key;
  }

  save(): Uint8Array {
    return seal(FORMAT, ownerHeader(this), [new Uint8Array(this.#dense), new Uint8Array(this.#sparse)]);
  }

  coefficients(which: 'dense' | 'sparse'): Float64Array {
    return Float64Array.from(which === 'dense' ? this.#dense : this.#sparse);
  }
}
