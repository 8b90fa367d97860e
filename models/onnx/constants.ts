// Reads the numbers of a weight or of a Constant node.
import { float16Values } from '../../support/float16.js';
import { ELEMENT_TYPES, type Node, type Weight } from './graph.js';
import { ATTRIBUTE, TENSOR } from './schema.js';
import { all, asFields, asInteger, asIntegers, type Field, one, readFields } from './wire.js';

export interface Extremes {
  readonly lowest: number;
  readonly highest: number;
}

type Reader = readonly [bytes: number, read: (view: DataView, at: number) => number];

const READERS: Readonly<Record<string, Reader | undefined>> = {
  float16: [2, (view, at) => float16Values()[view.getUint16(at, true)]],
  float32: [4, (view, at) => view.getFloat32(at, true)],
  float64: [8, (view, at) => view.getFloat64(at, true)],
  int32: [4, (view, at) => view.getInt32(at, true)],
  int64: [8, (view, at) => Number(view.getBigInt64(at, true))],
};

/** Undefined for numbers that are in another file, or of a type that cannot hold a mask or a token. */
export function weightExtremes({ field }: Weight): Extremes | undefined {
  return tensorExtremes(asFields(field));
}

/** Of the value of a Constant or ConstantOfShape node. */
export function nodeExtremes({ attributes }: Node): Extremes | undefined {
  const [attribute] = attributes.values();
  if (!attribute) return undefined;
  if (typeof attribute.value === 'number') return { lowest: attribute.value, highest: attribute.value };
  return tensorExtremes(asFields(one(readFields(attribute.encoded), ATTRIBUTE.tensor)));
}

function tensorExtremes(tensor: readonly Field[]): Extremes | undefined {
  const type = ELEMENT_TYPES[asInteger(one(tensor, TENSOR.type))];
  const reader = READERS[type];
  if (!reader) return undefined;
  let lowest = Infinity;
  let highest = -Infinity;
  const take = (value: number): void => {
    if (value < lowest) lowest = value;
    if (value > highest) highest = value;
  };
  const [size, read] = reader;
  // The lists of floats have the layout of raw data. The lists of integers, which also hold float16, are varints.
  for (const { bytes } of [TENSOR.data, TENSOR.floats, TENSOR.doubles].flatMap((id) => all(tensor, id))) {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    for (let at = 0; at + size <= bytes.length; at += size) take(read(view, at));
  }
  for (const value of asIntegers([TENSOR.int32s, TENSOR.int64s].flatMap((id) => all(tensor, id)))) {
    take(type === 'float16' ? float16Values()[value & 0xffff] : value);
  }
  return lowest <= highest ? { lowest, highest } : undefined;
}
