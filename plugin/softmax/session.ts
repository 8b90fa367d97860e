import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Runtime, RuntimeSession, SessionOptions, Tensors } from '../../models/onnx/runtime.js';
import { SplitSession } from '../../models/onnx/split-session.js';
import { calibrateSessions, sitesOf, uniformProfile } from './calibrate.js';
import type { Probe } from './calibrate.js';
import { HookedSession } from './hooked-session.js';
import { connect, requireSoftmax } from './load.js';
import { checkOptions } from './options.js';
import type { Encryption, PluginOptions } from './options.js';
import { refusePrivateMasks } from './private-masks.js';
import type { OpenService } from './shared-service.js';

export interface SessionPluginOptions extends PluginOptions {
  /** Public inputs to calibrate on, in place of `profile` or `range`. They run in the clear. */
  readonly samples?: readonly object[];
  /** Passed on to `InferenceSession.create`. */
  readonly sessionOptions?: object;
}

export type EncryptedSession<Session> = Session & { readonly encryption: Encryption; release(): Promise<void> };

/** Like `ort.InferenceSession.create(model)`, with every softmax of the session encrypted. */
export async function hookSession<Session>(
  ort: { readonly InferenceSession: { create(model: Uint8Array): Promise<Session> } },
  model: string | Uint8Array,
  openService: OpenService,
  options: SessionPluginOptions = {},
): Promise<EncryptedSession<Session>> {
  const runtime = ort as unknown as Runtime;
  if (!runtime?.InferenceSession || !runtime.Tensor)
    throw badArgument('ort', 'the onnxruntime-node module', typeof ort);
  if (typeof model !== 'string' && !(model instanceof Uint8Array)) {
    throw badArgument('model', 'the path or the bytes of an ONNX file, since a session keeps neither', typeof model);
  }
  const settings = checkOptions(options);
  const { samples = [] } = options;
  if (!Array.isArray(samples)) throw badArgument('samples', 'an array of inputs', typeof samples);
  if (samples.length > 0 === Boolean(settings.profile ?? settings.fixedRange)) {
    throw new CiphermaxError(
      'BAD_ARGUMENT',
      'A session needs public ranges. Give one of `range`, `profile` and `samples`.',
    );
  }

  const split = await SplitSession.open(runtime, model, options.sessionOptions as SessionOptions | undefined);
  const hooked = new HookedSession(runtime, split);
  const sessions = new Map([['model', hooked]]);
  try {
    requireSoftmax(sessions);
    refusePrivateMasks(sessions);
    const probes = samples.map(
      (feeds): Probe =>
        () =>
          hooked.session.run(feeds as Tensors).then(() => undefined),
    );
    const given = settings.fixedRange ? uniformProfile(sessions, settings.fixedRange) : settings.profile;
    const profile = given ?? (await calibrateSessions(sessions, probes, settings));
    const { encryption } = await connect(sitesOf(sessions, profile), openService, settings);
    // Version 1.14 has no `release` of its own, and the service must be closed.
    return Object.assign(hooked.session as Session & RuntimeSession, { encryption, release: () => hooked.release() });
  } catch (error) {
    await hooked.release();
    throw error;
  }
}
