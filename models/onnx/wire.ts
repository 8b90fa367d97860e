import protobuf from 'protobufjs/minimal.js';

/**
 * One field of a protobuf message, without a schema. ONNX gains fields with every release, so a graph is
 * taken apart and put together at this level, and whatever we do not read is written back untouched.
 */
export interface Field {
  readonly id: number;
  readonly wireType: number;
  /** A view of the payload, without tag or length. */
  readonly bytes: Uint8Array;
}

/** An encoded message in pieces, so that weights are copied once, when the outermost message is joined. */
export type Chunks = readonly Uint8Array[];

const VARINT = 0;
const DELIMITED = 2;
const FIXED32 = 5;

export function readFields(message: Uint8Array): Field[] {
  const reader = new protobuf.Reader(message);
  const fields: Field[] = [];
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    const wireType = tag & 7;
    const length = wireType === DELIMITED ? reader.uint32() : undefined;
    const start = reader.pos;
    if (length === undefined) reader.skipType(wireType);
    else reader.skip(length);
    fields.push({ id: tag >>> 3, wireType, bytes: message.subarray(start, reader.pos) });
  }
  return fields;
}

export const all = (fields: readonly Field[], id: number): Field[] => fields.filter((field) => field.id === id);
export const one = (fields: readonly Field[], id: number): Field | undefined => fields.findLast((f) => f.id === id);
export const except = (fields: readonly Field[], ids: readonly number[]): Field[] =>
  fields.filter((field) => !ids.includes(field.id));

export const asFields = (field: Field | undefined): Field[] => (field ? readFields(field.bytes) : []);
export const asText = (field: Field | undefined): string => new TextDecoder().decode(field?.bytes);
export const asFloat = (field: Field | undefined): number => (field ? new protobuf.Reader(field.bytes).float() : 0);
export const asInteger = (field: Field | undefined): number => (field ? asIntegers([field])[0] : 0);

/** Reads a repeated integer field, packed or not. */
export function asIntegers(fields: readonly Field[]): number[] {
  return fields.flatMap(({ bytes }) => {
    const reader = new protobuf.Reader(bytes);
    const values: number[] = [];
    while (reader.pos < reader.len) values.push(Number(reader.int64().toString()));
    return values;
  });
}

export const text = (id: number, value: string): Field => blob(id, Buffer.from(value));
export const blob = (id: number, bytes: Uint8Array): Field => ({ id, wireType: DELIMITED, bytes });
export const message = (id: number, fields: readonly Field[]): Field => blob(id, Buffer.concat(writeFields(fields)));

export function integer(id: number, value: number): Field {
  return { id, wireType: VARINT, bytes: protobuf.Writer.create().int64(value).finish() };
}

export function float(id: number, value: number): Field {
  return { id, wireType: FIXED32, bytes: protobuf.Writer.create().float(value).finish() };
}

export function writeFields(fields: readonly Field[]): Chunks {
  return fields.flatMap(({ id, wireType, bytes }) =>
    wireType === DELIMITED
      ? nestMessage(id, [bytes])
      : [
          protobuf.Writer.create()
            .uint32(id * 8 + wireType)
            .finish(),
          bytes,
        ],
  );
}

/** Makes an encoded message field `id` of its parent. */
export function nestMessage(id: number, chunks: Chunks): Chunks {
  const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
  const header = protobuf.Writer.create().uint32(id * 8 + DELIMITED);
  return [header.uint32(length).finish(), ...chunks];
}
