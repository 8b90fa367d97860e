// The small files that set a model's defaults.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { z } from 'zod';
import { isWebPage } from '../models/files/transfer.js';
import { readModelJson } from '../models/files/weights.js';
import { CiphermaxError } from '../support/errors.js';
import { explainPathError } from '../support/file-errors.js';
import { encodingOf } from '../support/text-file.js';

export type Json = Record<string, unknown>;

const REMEDY = 'Mend it, or download it again.';

/** Empty if there is no such file. */
export function readOptionalJson(folder: string, file: string): Json {
  const path = join(folder, file);
  const json = existsSync(path) ? readModelJson(path) : {};
  if (json instanceof Object && !Array.isArray(json)) return json as Json;
  throw new CiphermaxError('BAD_FILE', `${path} is not a JSON object. ${REMEDY}`);
}

/** With every line end as `\n`. `what` is the file's purpose, as in "a chat template". */
export function readModelText(path: string, what: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw explainPathError(error, 'read', path);
  }
  const text = decodeStrictly(bytes, path).replace(/\r\n?/g, '\n');
  if (!isWebPage(text)) return text;
  throw new CiphermaxError('BAD_FILE', `${path} is a web page, not ${what}. Delete it, or save the raw file.`);
}

function decodeStrictly(bytes: Buffer, path: string): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new CiphermaxError('BAD_FILE', `${path} is not valid UTF-8 text. ${REMEDY}`, { cause });
  }
}

export function checkFields<T>(schema: z.ZodType<T>, json: Json, name: string): T {
  const parsed = schema.safeParse(json);
  if (parsed.success) return parsed.data;
  const [{ path, message }] = parsed.error.issues;
  throw new CiphermaxError('BAD_FILE', `${name} has a bad ${path.join('.')} (${message}). ${REMEDY}`);
}
