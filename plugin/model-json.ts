// The JSON files that set a model's defaults.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { z } from 'zod';
import { readModelJson } from '../models/files/weights.js';
import { CiphermaxError } from '../support/errors.js';

export type Json = Record<string, unknown>;

const REMEDY = 'Mend it, or download it again.';

/** Empty if there is no such file. */
export function readOptionalJson(folder: string, file: string): Json {
  const path = join(folder, file);
  const json = existsSync(path) ? readModelJson(path) : {};
  if (json instanceof Object && !Array.isArray(json)) return json as Json;
  throw new CiphermaxError('BAD_FILE', `${path} is not a JSON object. ${REMEDY}`);
}

export function checkFields<T>(schema: z.ZodType<T>, json: Json, name: string): T {
  const parsed = schema.safeParse(json);
  if (parsed.success) return parsed.data;
  const [{ path, message }] = parsed.error.issues;
  throw new CiphermaxError('BAD_FILE', `${name} has a bad ${path.join('.')} (${message}). ${REMEDY}`);
}
