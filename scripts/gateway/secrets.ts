// Searches what an owner has for what only users should know.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { serialize } from 'node:v8';
import { readIfPresent, unlessAbsent } from '../../gateway/data-folder.js';
import type { Embedding } from '../../models/files/weights.js';

type Secret = string | Buffer;

/** What v8 writes around the items of a short list. */
const LIST_FRAME = { before: 4, after: 3 };

/** Its ids as text, as a call's record would have them and as arrays, and each one's row of the embedding table. */
export function formsOfPrompt(ids: readonly number[], embedding: Embedding): Secret[] {
  const rows = ids.map((id) => embedding(id, 0));
  const arrays = [Int32Array.from(ids), Float64Array.from(ids), ...rows, ...rows.map((row) => Float64Array.from(row))];
  return [
    ...[',', ', ', ' '].map((comma) => ids.join(comma)),
    serialize(ids).subarray(LIST_FRAME.before, -LIST_FRAME.after),
    ...arrays.map(({ buffer, byteOffset, byteLength }) => Buffer.from(buffer, byteOffset, byteLength)),
  ];
}

/** Each path with its bytes, but for the folders named `skipped`. Files may vanish meanwhile. */
export function* filesIn(folder: string, skipped?: string): Generator<[string, Buffer]> {
  for (const entry of unlessAbsent(() => readdirSync(folder, { withFileTypes: true })) ?? []) {
    const path = join(folder, entry.name);
    if (entry.name === skipped) continue;
    if (entry.isDirectory()) yield* filesIn(path, skipped);
    else yield [path, readIfPresent(path) ?? Buffer.alloc(0)];
  }
}

/** The names of those that hold a secret. */
export function holders(things: Iterable<readonly [string, Buffer]>, secrets: readonly Secret[]): string[] {
  const found: string[] = [];
  for (const [name, bytes] of things) if (secrets.some((secret) => bytes.includes(secret))) found.push(name);
  return found;
}
