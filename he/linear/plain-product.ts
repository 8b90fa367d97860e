// A matrix times slots in the clear, for the simulator.
import { RecentlyUsed } from '../../support/recently-used.js';
import { floatKernels, sumTerms, type FloatTerm } from '../floats.js';
import type { BandPlan } from '../ring/addon.js';
import { tableSourceOf } from '../ring/tables.js';
import { bandPlan, type WeightEntries } from './bands.js';
import { diagonalOf } from './entries.js';
import { checkMatrix, type RealMatrix } from './matrix.js';
import { nameOfTensor, valuesOf, variableOf, type Floats, type PlainTensor } from './plain-tensor.js';

/** So many diagonals are held at a time. */
const DIAGONALS_AT_ONCE = 16;
/** A model's layers share theirs. One takes up to a megabyte, and most a twentieth of that. */
const MAX_PLANS = 512;

export class PlainProducts {
  private readonly plans = new RecentlyUsed<string, BandPlan>(MAX_PLANS);
  /** A model asks for its weights in a cycle, so the first that fit stay. */
  private readonly weights = new Map<string, Floats>();
  private held = 0;
  private readonly scratch: Float64Array;

  /** Weights of up to `budget` bytes are read only once. */
  constructor(
    slots: number,
    private readonly budget = 0,
  ) {
    this.scratch = new Float64Array(slots);
  }

  /** out += gain · matrix · slots */
  add(out: Float64Array, matrix: RealMatrix, slots: Float64Array, gain: number): void {
    const { entries, offsets } = matrix;
    if (entries.rule === 'weights') return this.addWeighted(out, matrix, entries, slots, gain);
    checkMatrix(matrix);
    const termOf = (offset: number): FloatTerm => [slots, diagonalOf(matrix, offset).re, offset];
    const sums = this.scratch.fill(0);
    for (let first = 0; first < offsets.length; first += DIAGONALS_AT_ONCE) {
      sumTerms(sums, [[sums, 1], ...offsets.slice(first, first + DIAGONALS_AT_ONCE).map(termOf)]);
    }
    sumTerms(out, [[out, 1] as const, [sums, gain] as const]);
  }

  private addWeighted(
    out: Float64Array,
    matrix: RealMatrix,
    entries: WeightEntries,
    slots: Float64Array,
    gain: number,
  ): void {
    const { tensor, inputs } = entries;
    const plan = this.planOf(matrix, entries);
    if (tensor.rule !== 'gained') return floatKernels().multiplyBands(out, slots, this.valuesOf(tensor), plan, gain);
    // The slots are far fewer than the weights.
    const gains = valuesOf(tensor.gains);
    const gained = this.scratch;
    for (let slot = 0; slot < slots.length; slot++) {
      const input = inputs[slot & (inputs.length - 1)];
      gained[slot] = input < 0 ? 0 : slots[slot] * gains[input % gains.length];
    }
    floatKernels().multiplyBands(out, gained, this.valuesOf(tensor.of), plan, gain);
  }

  private planOf(matrix: RealMatrix, entries: WeightEntries): BandPlan {
    const tables = [entries.inputs, entries.outputs, new Int32Array(matrix.offsets)];
    const name = [matrix.period, entries.width, entries.rowBits, ...tables.map((t) => tableSourceOf(t).name)].join();
    const plan = this.plans.get(name) ?? bandPlan(matrix, entries, this.scratch.length);
    this.plans.set(name, plan);
    return plan;
  }

  private valuesOf(tensor: PlainTensor): Floats {
    if (this.budget === 0 || variableOf(tensor)) return valuesOf(tensor);
    const name = nameOfTensor(tensor);
    const values = this.weights.get(name) ?? valuesOf(tensor);
    if (!this.weights.has(name) && this.held + values.byteLength <= this.budget) {
      this.held += values.byteLength;
      this.weights.set(name, values);
    }
    return values;
  }
}
