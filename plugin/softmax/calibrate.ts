import { plainSoftmax } from '../../attention/softmax/reference.js';
import { CiphermaxError } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { readFloats } from '../../models/onnx/rows.js';
import type { RuntimeTensor } from '../../models/onnx/runtime.js';
import { VOCABULARY_SOFTMAX } from '../vocabulary.js';
import type { Site } from './gate.js';
import type { HookedSession } from './hooked-session.js';
import type { SoftmaxSettings } from './options.js';
import type { Profile } from './profile.js';
import { ScoreSurvey } from './ranges.js';
import { isBanned } from './tokens.js';

/** The sessions of one model, by name. */
export type Sessions = ReadonlyMap<string, HookedSession>;

/** Runs the model once on public input, and returns its logits if it generates. */
export type Probe = () => Promise<RuntimeTensor | undefined>;

export interface CalibrationSettings extends Listeners {
  /** Set for a user's own text, whose exact statistics a profile must not publish. */
  readonly roundsOutward?: boolean;
}

function layerLabel(sessions: Sessions, name: string, layer: number): string {
  const place = `layer ${layer + 1} of ${sessions.get(name)!.split.layers}`;
  if (sessions.size === 1) return place;
  return `${name === 'model' ? 'encoder' : name.replace(/_model.*/, '')} ${place}`;
}

/** Measures the scores that the probes cause, and fits ranges to them. The probes run in the clear. */
export async function calibrateSessions(
  sessions: Sessions,
  probes: readonly Probe[],
  settings: CalibrationSettings,
): Promise<Profile> {
  const surveys = new Map<string, ScoreSurvey[]>();
  const logits = new ScoreSurvey();
  const before = new Map([...sessions.values()].map((hooked) => [hooked, hooked.softmax]));
  for (const [name, hooked] of sessions) {
    const layers = Array.from({ length: hooked.split.layers }, () => new ScoreSurvey());
    surveys.set(name, layers);
    hooked.softmax = async (layer, rows) => {
      settings.signal?.throwIfAborted();
      layers[layer].add(rows);
      return plainSoftmax(rows.scores, rows.dim);
    };
  }
  try {
    for (const [done, probe] of probes.entries()) {
      settings.onProgress?.({ status: 'calibrating', fraction: done / probes.length });
      const output = await probe();
      if (output)
        logits.add({
          scores: readFloats(output),
          dim: output.dims.at(-1)!,
          heads: 1,
          rowsPerHead: 1,
          isMasked: isBanned,
        });
    }
    settings.onProgress?.({ status: 'calibrating', fraction: 1 });
  } finally {
    for (const [hooked, softmax] of before) hooked.softmax = softmax;
  }

  const fitted = [...surveys].map(([name, layers]) => {
    const ranges = layers.map((survey, layer) => {
      const label = layerLabel(sessions, name, layer);
      if (survey.heads === 0) throw needsRange(`Calibration never reached ${label}`);
      return survey.fit(label, settings.roundsOutward);
    });
    return [name, ranges] as const;
  });
  const vocabulary = logits.heads > 0 ? logits.fit(VOCABULARY_SOFTMAX, settings.roundsOutward) : undefined;
  return { format: 'ciphermax-profile', version: 1, sessions: Object.fromEntries(fitted), vocabulary };
}

export function needsRange(cause: string): CiphermaxError {
  const remedy =
    'Give public bounds on its scores with the option `range`, as in { range: [-128, 128] } or --range=-128,128.';
  return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. ${remedy}`);
}

/** The profile that gives every softmax the range of the option `range`. */
export function uniformProfile(sessions: Sessions, range: NonNullable<SoftmaxSettings['fixedRange']>): Profile {
  const layers = [...sessions].map(([name, { split }]) => [name, Array(split.layers).fill(range)]);
  return { format: 'ciphermax-profile', version: 1, sessions: Object.fromEntries(layers), vocabulary: range };
}

export function profileMismatch(detail: string): CiphermaxError {
  const message = `The profile is for another model: ${detail}. Run \`ciphermax calibrate\` on this one.`;
  return new CiphermaxError('BAD_ARGUMENT', message);
}

/** The sites of each session. `seen` is what a short run of the model showed of its shape. */
export function sitesOf(sessions: Sessions, profile: Profile, seen?: Profile): Map<HookedSession, Site[]> {
  const sites = new Map<HookedSession, Site[]>();
  for (const [name, hooked] of sessions) {
    const ranges = Object.hasOwn(profile.sessions, name) ? profile.sessions[name] : [];
    if (ranges.length !== hooked.split.layers) {
      throw profileMismatch(`it has ${ranges.length} layers for "${name}", and the model has ${hooked.split.layers}`);
    }
    const own = ranges.map((range, layer) => ({ label: layerLabel(sessions, name, layer), range }));
    own.forEach(({ label, range: { shifts } }, layer) => {
      const heads = seen?.sessions[name][layer].shifts.length ?? shifts.length;
      if (shifts.length === 1 || shifts.length === heads) return;
      throw profileMismatch(`it has ${shifts.length} heads in ${label}, and the model has ${heads}`);
    });
    sites.set(hooked, own);
  }
  return sites;
}
