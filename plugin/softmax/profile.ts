import { readFileSync, statSync } from 'node:fs';
import { z } from 'zod';
import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import { CiphermaxError } from '../../support/errors.js';
import { checkVersion } from '../../support/version.js';

/** Head h of a layer has its scores in [shifts[h] - width, shifts[h]]. The worker learns the width only. */
export interface LayerRange {
  readonly width: number;
  readonly shifts: readonly number[];
}

/** Public ranges for every softmax of one model. */
export interface Profile {
  readonly format: 'ciphermax-profile';
  readonly version: 1;
  /** For each ONNX file of the model, under the name that the host gives its session, one range a layer. */
  readonly sessions: Readonly<Record<string, readonly LayerRange[]>>;
  /** The range of the logits, for a model that generates. */
  readonly vocabulary?: LayerRange;
}

const MAX_FILE_BYTES = 16 << 20;
const REMEDY = 'Write it again with `ciphermax calibrate`.';

const layerRange = z.strictObject({
  width: z.number().positive().max(MAX_WIDTH),
  shifts: z.array(z.number()).min(1),
});
const envelope = z.object({ format: z.literal('ciphermax-profile'), version: z.number() });
const firstVersion = z.strictObject({
  ...envelope.shape,
  version: z.literal(1),
  sessions: z.record(z.string(), z.array(layerRange)),
  vocabulary: layerRange.optional(),
});

/** Checks a profile that is given as parsed JSON or as the path of its file. */
export function loadProfile(source: string | object): Profile {
  const name = typeof source === 'string' ? `The profile ${source}` : 'The profile';
  const json = typeof source === 'string' ? readJson(source, name) : source;
  if (!envelope.safeParse(json).success)
    throw new CiphermaxError('BAD_FILE', `${name} is not a ciphermax profile. ${REMEDY}`);
  checkVersion(name, json, 1);
  const { data, error } = firstVersion.safeParse(json);
  if (data) return data;
  const [{ path, message }] = error.issues;
  throw new CiphermaxError('BAD_FILE', `${name} is wrong at ${path.join('.') || 'its top'}: ${message}. ${REMEDY}`);
}

function readJson(path: string, name: string): unknown {
  let bytes: Buffer | undefined;
  try {
    const stats = statSync(path);
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES) bytes = readFileSync(path);
  } catch (cause) {
    const reason = (cause as NodeJS.ErrnoException).code;
    throw new CiphermaxError('BAD_FILE', `${name} cannot be read (${reason}). Check the path.`, { cause });
  }
  if (!bytes) throw new CiphermaxError('BAD_FILE', `${name} is not a file of at most 16 MiB. Check the path.`);
  // PowerShell's `>` writes UTF-16 with a byte-order mark.
  const encoding = { 0xff: 'utf-16le', 0xfe: 'utf-16be' }[bytes[0]] ?? 'utf-8';
  const text = new TextDecoder(encoding).decode(bytes);
  if (!text.trim()) throw new CiphermaxError('BAD_FILE', `${name} is empty. ${REMEDY}`);
  try {
    return JSON.parse(text);
  } catch (error) {
    // The parser's message quotes the file, which may be a prompt given here by mistake, so only its place is kept.
    const position = /at position (\d+)/.exec(String(error))?.[1];
    const place = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw new CiphermaxError('BAD_FILE', `${name} is not JSON${place}. ${REMEDY}`);
  }
}

/** JSON with one layer a line. */
export function formatProfile(profile: Profile): string {
  const indented = JSON.stringify(profile, null, 2);
  return `${indented.replace(/\{\s+"width"[^}]*\}/g, (layer) => layer.replace(/\s+/g, ' '))}\n`;
}
