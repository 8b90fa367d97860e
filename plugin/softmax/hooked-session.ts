import { AsyncLocalStorage } from 'node:async_hooks';
import { CiphermaxError } from '../../support/errors.js';
import { ELEMENT_TYPES } from '../../models/onnx/graph.js';
import type { ValueInfo } from '../../models/onnx/graph.js';
import type { Runtime, RuntimeSession, Tensors } from '../../models/onnx/runtime.js';
import type { LayerSoftmax, SplitSession } from '../../models/onnx/split-session.js';

const rejectCaller = new AsyncLocalStorage<(error: unknown) => void>();

/**
 * Runs a call into the host so that a failing session rejects it directly. Both hosts print a failing
 * session's inputs, which are the prompt, so the error must not pass through them.
 */
export function failQuietly<T>(call: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => rejectCaller.run(reject, call).then(resolve, reject));
}

/** A split model behind the runtime's own session class, so that its user cannot tell them apart. */
export class HookedSession {
  readonly session: RuntimeSession;
  /** Calibration sets this first, and then the gate. */
  softmax: LayerSoftmax = () => {
    throw new CiphermaxError('BAD_ARGUMENT', 'The model ran before it had its ranges. Wait until it has loaded.');
  };
  /** May refuse the inputs of a run. */
  checkFeeds?: (feeds: Tensors) => void;
  onRelease?: () => Promise<void>;

  constructor(
    runtime: Runtime,
    readonly split: SplitSession,
  ) {
    const metadata = ({ name, type, shape = [] }: ValueInfo): object =>
      type ? { name, isTensor: true, type: ELEMENT_TYPES[type], shape } : { name, isTensor: false };
    this.session = sessionAround(runtime, {
      inputNames: split.inputs.map(({ name }) => name),
      outputNames: split.outputs.map(({ name }) => name),
      inputMetadata: split.inputs.map(metadata),
      outputMetadata: split.outputs.map(metadata),
      run: (feeds: Tensors, fetches: object) => this.run(feeds, Object.keys(fetches)),
      dispose: () => this.release(),
      startProfiling() {},
      endProfiling() {},
    });
  }

  async release(): Promise<void> {
    await Promise.all([this.onRelease?.(), this.split.release()]);
  }

  private async run(feeds: Tensors, fetches: readonly string[]): Promise<Tensors> {
    try {
      this.checkFeeds?.(feeds);
      const outputs = await this.split.run(feeds, this.softmax);
      return Object.fromEntries(fetches.map((name) => [name, outputs[name]]));
    } catch (error) {
      const reject = rejectCaller.getStore();
      if (!reject) throw error;
      reject(error);
      // The host's side of the call never resumes, and is collected.
      return new Promise(() => {});
    }
  }
}

/** The runtime's session class checks arguments and leaves the work to a handler. */
export function sessionAround(runtime: Runtime, handler: object): RuntimeSession {
  const Session = runtime.InferenceSession.prototype.constructor as new (handler: object) => RuntimeSession;
  return new Session(handler);
}
