import { MAX_WIDTH } from '../../attention/softmax/plan.js';
import type { Range } from '../../attention/softmax/range.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Progress } from '../../support/progress.js';
import { loadProfile } from './profile.js';
import type { LayerRange, Profile } from './profile.js';

export interface PluginOptions {
  /** A profile from `ciphermax calibrate`, as a path or as parsed JSON, in place of the built-in calibration. */
  readonly profile?: string | object;
  /** One range for every softmax, in place of calibration. Models that take no text need it. */
  readonly range?: Range;
  /** `widen` widens a range that a score has left, and so tells the worker that one did. `error` by default. */
  readonly onOutOfRange?: 'error' | 'widen';
  readonly onProgress?: (progress: Progress) => void;
  readonly signal?: AbortSignal;
}

/** Totals since the model was loaded. */
export interface EncryptionStats {
  /** One for each layer of each forward pass. */
  readonly attentionCalls: number;
  /** One for each step of generation. */
  readonly tokenCalls: number;
  readonly bootstraps: number;
  /** How often `onOutOfRange: 'widen'` widened a range. */
  readonly widenings: number;
}

/** The `encryption` property of a pipeline, model or session that the plugin loaded. */
export interface Encryption {
  readonly stats: EncryptionStats;
  /** True when a float model stands in for the ciphertexts. */
  readonly simulated: boolean;
}

export interface SoftmaxSettings extends Pick<PluginOptions, 'onProgress' | 'signal'> {
  readonly profile?: Profile;
  readonly fixedRange?: LayerRange;
  readonly widen: boolean;
  /** Takes the error of a score outside its range. The score is then clamped and sent, and the result is worthless. */
  readonly deferRefusal?: (error: CiphermaxError) => void;
}

export function checkOptions({
  profile,
  range,
  onOutOfRange = 'error',
  onProgress,
  signal,
}: PluginOptions): SoftmaxSettings {
  if (!['error', 'widen'].includes(onOutOfRange)) throw badArgument('onOutOfRange', '"error" or "widen"', onOutOfRange);
  if (profile !== undefined && range !== undefined) {
    throw new CiphermaxError('BAD_ARGUMENT', 'Both `profile` and `range` were given. Keep one of them.');
  }
  return {
    profile: profile === undefined ? undefined : loadProfile(profile),
    fixedRange: range === undefined ? undefined : checkRange(range),
    widen: onOutOfRange === 'widen',
    onProgress,
    signal,
  };
}

function checkRange(range: Range): LayerRange {
  const width = Array.isArray(range) && range.length === 2 && range.every(Number.isFinite) ? range[1] - range[0] : 0;
  if (width <= 0 || width > MAX_WIDTH) throw badArgument('range', `[low, high], at most ${MAX_WIDTH} wide`, range);
  return { width, shifts: [range[1]] };
}
