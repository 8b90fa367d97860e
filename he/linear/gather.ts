// Matrices and plaintexts as a card gathers them: from a tensor that it holds, by tables of indices.
import type { WeightSource } from '../ring/addon.js';
import { tableSourceOf, type GatherRequest, type TableSource } from '../ring/tables.js';
import { fillCopies, type MatrixData } from './entries.js';
import { forgetValues, nameOfTensor, valuesOf, variableOf, type Floats, type PlainTensor } from './plain-tensor.js';

/** All of a request that the entries decide. */
export type Gathering = Omit<GatherRequest, 'rotation' | 'scale'>;

const ONE_COLUMN = Int32Array.of(0);

function tensorTable(tensor: PlainTensor): TableSource {
  const varies = variableOf(tensor) !== undefined;
  const read = (): Floats => {
    const values = valuesOf(tensor);
    // The card keeps them.
    if (!varies) forgetValues(tensor);
    return values;
  };
  return { name: nameOfTensor(tensor), varies, read };
}

/** The card multiplies by the gains itself, so a model's floats stay as they are stored. */
function tensorTables(tensor: PlainTensor): Pick<Gathering, 'values' | 'gains'> {
  if (tensor.rule !== 'gained') return { values: tensorTable(tensor) };
  return { values: tensorTable(tensor.of), gains: tensorTable(tensor.gains) };
}

/** Slot i has the tensor's value at `indices[i]`, or 0 for an index of −1. */
export function picking(tensor: PlainTensor, indices: Int32Array): Gathering {
  const tables = { inputs: tableSourceOf(ONE_COLUMN), outputs: tableSourceOf(indices) };
  return { ...tensorTables(tensor), ...tables, width: 1, rowBits: 0, period: indices.length };
}

/** For every diagonal of a matrix of weights, or of one that pairs those. */
export function weightGathering({ entries, period }: MatrixData): Gathering | undefined {
  if (entries.rule === 'paired') return weightGathering(entries.of);
  if (entries.rule !== 'weights') return undefined;
  const { tensor, inputs, outputs, width, rowBits } = entries;
  return {
    ...tensorTables(tensor),
    inputs: tableSourceOf(inputs),
    outputs: tableSourceOf(outputs),
    width,
    rowBits,
    period,
  };
}

/** The same for the CPU. It reads the tensor only when it is called. */
export function weightReader({ entries, period }: MatrixData, scale: number): (() => WeightSource) | undefined {
  if (entries.rule === 'paired') return weightReader(entries.of, scale);
  if (entries.rule !== 'weights') return undefined;
  const { tensor, inputs, outputs, width, rowBits } = entries;
  const layout = { inputs, outputs, width, rowBits, period, scale };
  return () => {
    if (tensor.rule !== 'gained' || valuesOf(tensor.gains).length !== width)
      return { ...layout, values: valuesOf(tensor) };
    return { ...layout, values: valuesOf(tensor.of), gains: new Float64Array(valuesOf(tensor.gains)) };
  };
}

/** For one diagonal of a sparse matrix, if it takes each slot from one and the same tensor. */
export function sparseGathering({ entries, period }: MatrixData, offset: number): Gathering | undefined {
  if (entries.rule !== 'sparse') return undefined;
  const triples = entries.triples.get(offset)!;
  const tensor = entries.tensors[triples[0]];
  const indices = new Int32Array(period).fill(-1);
  for (let i = 0; i < triples.length; i += 3) {
    if (triples[i] !== triples[0] || indices[triples[i + 2]] >= 0) return undefined;
    indices[triples[i + 2]] = triples[i + 1];
  }
  fillCopies(indices, entries.copies);
  return tensor && picking(tensor, indices);
}

/** Whether its entries may be others at its next use. */
export function varies({ entries }: MatrixData): boolean {
  if ('of' in entries) return varies(entries.of);
  const tensors = entries.rule === 'sparse' ? entries.tensors : entries.rule === 'weights' ? [entries.tensor] : [];
  return tensors.some((tensor) => tensor && variableOf(tensor));
}
