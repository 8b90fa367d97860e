import type { Params } from '../params.js';
import { digitSize, type PolyShape } from './poly.js';

/** A tally of ring operations, in limbs. It gives the planner's cost and the benchmarks' floor. */
export class Work {
  ntts = 0;
  /** Element-wise products of a limb with a limb or a scalar. */
  products = 0;
  /** Limbs that those products are summed into. */
  sums = 0;
  keyLimbs = 0;
  bytes = 0;
  peakBytes = 0;

  allocate(bytes: number): void {
    this.bytes += bytes;
    this.peakBytes = Math.max(this.peakBytes, this.bytes);
  }

  /** Work that was tallied before, and took so many bytes more for a while. */
  add({ ntts, products, sums, keyLimbs }: Tally, passingBytes: number): void {
    this.ntts += ntts;
    this.keyLimbs += keyLimbs;
    this.multiply(products, sums);
    this.peakBytes = Math.max(this.peakBytes, this.bytes + passingBytes);
  }

  since({ ntts, products, sums, keyLimbs }: Tally): Tally {
    return {
      ntts: this.ntts - ntts,
      products: this.products - products,
      sums: this.sums - sums,
      keyLimbs: this.keyLimbs - keyLimbs,
    };
  }

  multiply(products: number, sums: number): void {
    this.products += products;
    this.sums += sums;
  }

  convert(times: number, sources: number, targets: number): void {
    this.ntts += times * (sources + targets);
    this.multiply(times * (sources + 1) * targets, times * targets);
  }

  divide(times: number, sources: number, targets: number): void {
    this.convert(times, sources, targets);
    this.multiply(times * targets, times * targets);
  }

  switchKeys(times: number, limbs: number, key: PolyShape, keys: number): void {
    const size = digitSize(key);
    const width = limbs + key.special;
    for (let first = 0; first < limbs; first += size) {
      const sources = Math.min(size, limbs - first);
      this.convert(times, sources, width - sources);
    }
    const keyLimbs = times * keys * 2 * Math.ceil(limbs / size) * width;
    this.keyLimbs += keyLimbs;
    this.multiply(keyLimbs + times * keys * limbs, times * 2 * width);
  }
}

export type Tally = Pick<Work, 'ntts' | 'products' | 'sums' | 'keyLimbs'>;

/**
 * An estimate of the time that a tally takes on one Zen 4 core with AVX-512 IFMA. docs/benchmarks.md compares it with
 * measurements. It is also the unit of --max-work, so a higher price would refuse jobs that workers accept today.
 */
export function millisecondsOf(params: Params, { ntts, products, sums, keyLimbs }: Tally): number {
  return ((0.12 * ntts + 0.006 * products + 0.03 * sums + 0.03 * keyLimbs) * params.degree) / 2 ** 16;
}
