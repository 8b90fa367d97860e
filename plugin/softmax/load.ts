import { unsupported } from '../../models/onnx/graph.js';
import { SplitSession } from '../../models/onnx/split-session.js';
import { VOCABULARY_SOFTMAX } from '../vocabulary.js';
import { calibrateSessions, needsRange, profileMismatch, sitesOf, uniformProfile } from './calibrate.js';
import type { CalibrationSettings, Probe, Sessions } from './calibrate.js';
import { SoftmaxGate } from './gate.js';
import type { Site } from './gate.js';
import { hookGeneration } from './generation.js';
import { failQuietly, HookedSession, sessionAround } from './hooked-session.js';
import { endRows } from '../generation/ended-rows.js';
import { forwardIds, generateIds, sessionsOf, textSetting } from '../host.js';
import type { Host, HostModel, HostTokenizer } from '../host.js';
import { interceptSessions } from './intercept.js';
import type { SessionFactory } from './intercept.js';
import type { SoftmaxSettings } from './options.js';
import { refusePrivateMasks } from './private-masks.js';
import { builtInProbes } from './probes.js';
import type { Profile } from './profile.js';
import type { OpenService } from './shared-service.js';
import { TokenSoftmax } from './tokens.js';

/** A model whose sessions are split, but that has no ranges yet and cannot run. */
export interface SplitModel {
  readonly host: Host;
  readonly model: HostModel;
  readonly sessions: Sessions;
}

/** Runs one of the host's loaders, with every session of the resulting model split at its softmaxes. */
export async function loadSplit<T>(
  host: Host,
  load: () => Promise<T>,
  modelOf: (loaded: T) => HostModel,
): Promise<SplitModel & { loaded: T }> {
  const made = new Map<object, HookedSession>();
  const failures: unknown[] = [];
  const factory: SessionFactory = async (runtime, source, options) => {
    try {
      const hooked = new HookedSession(runtime, await SplitSession.open(runtime, source, options));
      made.set(hooked.session, hooked);
      return hooked.session;
    } catch (error) {
      // Thrown from here, the older host would print it and try again on WebAssembly.
      failures.push(error);
      return sessionAround(runtime, { inputNames: [], outputNames: [] });
    }
  };
  const loaded = await interceptSessions(factory, load).finally(() => {
    if (failures.length > 0) throw failures[0];
  });

  const model = modelOf(loaded);
  const sessions = new Map<string, HookedSession>();
  for (const [name, session] of sessionsOf(model)) {
    const hooked = made.get(session);
    if (hooked) sessions.set(name, hooked);
    else {
      await model.dispose();
      const remedy = 'Keep onnxruntime-node out of the bundle, so that Node loads it from node_modules.';
      throw unsupported(`its session "${name}" was made by a runtime that the plugin cannot reach`, remedy);
    }
  }
  requireSoftmax(sessions);
  for (const method of ['_call', 'forward', 'generate'] as const) {
    const stock = model[method] as (...args: unknown[]) => Promise<never>;
    model[method] = (...args: unknown[]) => failQuietly(() => stock.apply(model, args));
  }
  return { host, model, sessions, loaded };
}

export function requireSoftmax(sessions: Sessions): void {
  if ([...sessions.values()].some(({ split }) => split.layers > 0)) return;
  throw unsupported('it has no Softmax node and no fused attention', 'Load it without the plugin.');
}

const TEXT_INPUT =
  /^(input_ids|attention_mask|token_type_ids|position_ids|use_cache_branch|num_logits_to_keep|past_.*)$/;

/** Runs token sequences through the model in the clear, and fits ranges to what they cause. */
export function calibrateOn(
  split: SplitModel,
  sequences: readonly number[][],
  settings: CalibrationSettings,
): Promise<Profile> {
  const { host, model, sessions } = split;
  const other = otherInput(split);
  if (other) throw needsRange(`Calibration runs on text, and this model reads ${other}`);
  const probes = sequences.map((ids): Probe => async () => {
    const { logits } = await forwardIds(host, model, ids);
    return model.can_generate ? logits : undefined;
  });
  // Cached steps take the other branch of a merged decoder, and show a decoder its own words.
  const continuation: Probe = async () => {
    const config = { max_new_tokens: 3, min_new_tokens: 3, do_sample: false, num_beams: 1 };
    await generateIds(host, model, sequences[0].slice(0, 8), config);
    return undefined;
  };
  return calibrateSessions(sessions, model.can_generate ? [...probes, continuation] : probes, settings);
}

function otherInput({ sessions }: SplitModel): string | undefined {
  // A text model in two parts has its embedding table apart. Any third part is for images or sound.
  const inParts = sessions.size === 2 && sessions.has('decoder_model_merged');
  const inputs = (sessions.get('model') ?? (inParts ? sessions.get('embed_tokens') : undefined))?.split.inputs;
  return inputs ? inputs.find(({ name }) => !TEXT_INPUT.test(name))?.name : 'more than text';
}

export interface EncryptedModel {
  readonly gate: SoftmaxGate;
  readonly sites: readonly Site[];
  readonly vocabulary?: Site;
}

/** Gives a split model its ranges, and sends its softmaxes to the service from then on. */
export async function encryptModel(
  split: SplitModel,
  tokenizer: () => Promise<HostTokenizer | null | undefined>,
  openService: OpenService,
  settings: SoftmaxSettings,
): Promise<EncryptedModel> {
  const { host, model, sessions } = split;
  try {
    const given = settings.fixedRange ? uniformProfile(sessions, settings.fixedRange) : settings.profile;
    const profile = given ?? (await calibrateOn(split, builtInProbes(model, await tokenizer()), settings));
    // Even with ranges given, a short run builds every segment, which frees the file and finds faults now.
    const seen =
      given && !otherInput(split)
        ? await calibrateOn(split, [[0, 1, 2]], { ...settings, onProgress: undefined })
        : undefined;
    const sites = sitesOf(sessions, profile, seen);
    if (model.can_generate && !profile.vocabulary) throw profileMismatch('it has no range for the vocabulary');

    // Only now, since the public text of calibration has padding anywhere.
    refusePrivateMasks(sessions, { token: textSetting(model, 'pad_token_id'), hostInfersMask: Boolean(model.runBeam) });
    const gate = await connect(sites, openService, settings);
    const vocabulary = model.can_generate ? { label: VOCABULARY_SOFTMAX, range: profile.vocabulary! } : undefined;
    if (vocabulary) {
      hookGeneration(host, model, new TokenSoftmax(gate, vocabulary));
      endRows(model);
    }
    Object.defineProperty(model, 'encryption', { value: gate.encryption });
    return { gate, sites: [...sites.values()].flat(), vocabulary };
  } catch (error) {
    await model.dispose();
    throw error;
  }
}

/** Opens the service for these sessions. Releasing any of them stops the model and lets go of the service. */
export async function connect(
  sites: ReadonlyMap<HookedSession, readonly Site[]>,
  openService: OpenService,
  settings: SoftmaxSettings,
): Promise<SoftmaxGate> {
  settings.signal?.throwIfAborted();
  const service = await openService();
  const gate = new SoftmaxGate(service, settings);
  let closing: Promise<void> | undefined;
  for (const [hooked, own] of sites) {
    hooked.softmax = (layer, rows) => gate.attention(own[layer], rows);
    hooked.onRelease = () => {
      gate.close();
      return (closing ??= service.close());
    };
  }
  return gate;
}
