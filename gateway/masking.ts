// The owner's last step before anything goes to a user. It takes no key, and its random values never leave this process.
import { randomFillSync } from 'node:crypto';
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import { CkksEvaluator } from '../he/ckks-evaluator.js';
import { download, type PackedCiphertext, upload } from '../he/formats/ciphertexts.js';
import { MatrixCache } from '../he/linear/matrix-cache.js';
import { add, pendingFor } from '../he/operations.js';
import { primeAt } from '../he/params.js';
import type { Ring } from '../he/ring/ring.js';
import { FLOOD, MERGED_ALARM } from '../tensor/circuit/merged-alarm.js';
import { addressesOf, ciphertextsOf, type Layout, logSlotsOf } from '../tensor/packing/layout.js';

/** One uniform value would give itself away at the ends of its range. */
const FLOOD_TERMS = 4;

/** Uniform in ±size, with all of a double's bits. */
function uniform(count: number, size: number): Float64Array {
  const words = randomFillSync(new Int32Array(2 * count));
  const values = new Float64Array(count);
  for (let i = 0; i < count; i++) values[i] = (size * (words[2 * i] + words[2 * i + 1] / 2 ** 32)) / 2 ** 31;
  return values;
}

export class Masking {
  private readonly ev: CkksEvaluator;

  constructor(private readonly ring: Ring) {
    const noKeys = (): never => {
      throw new RangeError('Masking switches no key.');
    };
    this.ev = new CkksEvaluator(ring, noKeys, new MatrixCache(ring));
  }

  /** One for each level among the alarms of steep checks. */
  sumAlarms(alarms: readonly PackedCiphertext[]): PackedCiphertext[] {
    const { ring } = this;
    return ring.scope(() => this.sumsOf(alarms).flatMap((sum) => download(ring, sum)));
  }

  mergeAlarms(alarms: readonly PackedCiphertext[]): PackedCiphertext {
    const { ring, ev } = this;
    const { slots } = ring.params;
    const terms = Array.from({ length: FLOOD_TERMS }, () => uniform(slots, FLOOD / FLOOD_TERMS));
    const flood = terms.reduce((sum, term) => sum.map((value, i) => value + term[i]));
    return ring.scope(() => {
      const sums = this.sumsOf(alarms).map((sum) => this.atLastLevel(sum));
      return this.plus(ev.sum({ terms: sums.map((sum) => [sum, 1]) }, MERGED_ALARM), flood);
    });
  }

  /** Leaves the real part of each element's first copy, and buries all else. */
  maskOutput(ciphertexts: readonly PackedCiphertext[], layout: Layout): PackedCiphertext[] {
    const { ring } = this;
    const { slots } = ring.params;
    const logSlots = logSlotsOf(ring.params);
    const numbers = ciphertextsOf(logSlots, layout);
    const masks = new Map(numbers.map((number, i) => [number, this.burying(ciphertexts[i].scale)]));
    for (const address of addressesOf(layout)) masks.get(address >> logSlots)![address & (slots - 1)] = 0;
    return ciphertexts.map((c, i) => ring.scope(() => this.plus(upload(ring, [c]), masks.get(numbers[i])!)));
  }

  private sumsOf(alarms: readonly PackedCiphertext[]): CkksCiphertext[] {
    const { ring, ev } = this;
    const sumOf = ([first, ...others]: readonly PackedCiphertext[]): CkksCiphertext => {
      let sum = upload(ring, [first]);
      for (const alarm of others) sum = ring.scope(() => add(ev, sum, upload(ring, [alarm])), sum);
      return sum;
    };
    const levels = [...new Set(alarms.map(({ level }) => level))];
    return levels.map((level) => sumOf(alarms.filter((alarm) => alarm.level === level)));
  }

  /**
   * Level 0 wraps around soon, and equal slots would all wrap to one value, which might be a quiet one. So each slot gets
   * a factor of its own, from 1 to 2.
   */
  private atLastLevel(alarm: CkksCiphertext): CkksCiphertext {
    if (alarm.level === MERGED_ALARM.level) return alarm;
    const { ev } = this;
    const pending = pendingFor(ev.params, MERGED_ALARM);
    const values = uniform(ev.params.slots, 1 / 2).map((value) => value + 3 / 2);
    const factors = ev.encode(() => values, { level: pending.level, scale: pending.scale / alarm.scale }, 1);
    return ev.rescaledSum({ products: [[alarm, factors]] }, pending);
  }

  /** As large as a ciphertext holds: the coefficients have a deviation of q0 / 39, and wrap around at q0 / 2. */
  private burying(scale: number): Float64Array {
    const { params } = this.ring;
    return uniform(params.slots, (primeAt(params, 0) * Math.sqrt(params.degree)) / 32 / scale);
  }

  /** Adds `re`, and buries the imaginary parts. */
  private plus(c: CkksCiphertext, re: Float64Array): PackedCiphertext {
    const { ring, ev } = this;
    const poly = ring.lift({ limbs: c.level + 1, special: 0 }, () => ({
      re,
      im: this.burying(c.scale),
      scale: c.scale,
    }));
    return download(ring, add(ev, c, { ...c, poly }))[0];
  }
}
