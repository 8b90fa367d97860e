import { z } from 'zod';
import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import { CiphermaxError } from '../../support/errors.js';
import { readJsonFile } from '../../support/json.js';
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
  const json =
    typeof source === 'string' ? readJsonFile(source, { maxBytes: MAX_FILE_BYTES, remedy: REMEDY, name }) : source;
  if (!envelope.safeParse(json).success)
    throw new CiphermaxError('BAD_FILE', `${name} is not a ciphermax profile. ${REMEDY}`);
  checkVersion(name, json, 1);
  const { data, error } = firstVersion.safeParse(json);
  if (data) return data;
  const [{ path, message }] = error.issues;
  throw new CiphermaxError('BAD_FILE', `${name} is wrong at ${path.join('.') || 'its top'}: ${message}. ${REMEDY}`);
}

/** JSON with one layer a line. */
export function formatProfile(profile: Profile): string {
  const indented = JSON.stringify(profile, null, 2);
  return `${indented.replace(/\{\s+"width"[^}]*\}/g, (layer) => layer.replace(/\s+/g, ' '))}\n`;
}
