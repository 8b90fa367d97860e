import { AsyncLocalStorage } from 'node:async_hooks';
import { createRequire } from 'node:module';
import type { ModelSource, Runtime, RuntimeSession, SessionOptions } from '../../models/onnx/runtime.js';

/** Makes the session that the host asked its runtime for. `runtime` creates sessions the stock way. */
export type SessionFactory = (
  runtime: Runtime,
  source: ModelSource,
  options?: SessionOptions,
) => Promise<RuntimeSession>;

const currentLoad = new AsyncLocalStorage<{ factory?: SessionFactory }>();
const restorers: (() => void)[] = [];
let loads = 0;

/**
 * Sends the sessions that `load` creates to `factory`. A loaded model keeps neither its bytes nor its path, so
 * this is the one moment to get them, and the whole graph never has to be loaded. A model that some other code
 * loads meanwhile is outside this async context and gets a stock session.
 */
export async function interceptSessions<T>(factory: SessionFactory, load: () => Promise<T>): Promise<T> {
  const scope: { factory?: SessionFactory } = { factory };
  if (loads === 0) restorers.push(...loadedRuntimes().map(patch));
  loads++;
  try {
    return await currentLoad.run(scope, load);
  } finally {
    scope.factory = undefined;
    loads--;
    if (loads === 0) for (const restore of restorers.splice(0)) restore();
  }
}

/** The hosts do not export their runtime, but they have loaded it by the time that we are called. */
function loadedRuntimes(): Runtime[] {
  const modules = Object.entries(createRequire(import.meta.url).cache)
    .filter(([path]) => /onnxruntime-node[\\/]dist[\\/]index\.js$/.test(path))
    .map(([, module]) => module?.exports as Runtime | undefined);
  const replacement = (globalThis as Record<symbol, Runtime | undefined>)[Symbol.for('onnxruntime')];
  const runtimes = [...modules, replacement].filter((runtime): runtime is Runtime => !!runtime?.InferenceSession);
  return [...new Map(runtimes.map((runtime) => [runtime.InferenceSession, runtime])).values()];
}

function patch({ InferenceSession, Tensor }: Runtime): () => void {
  const { create, prototype } = InferenceSession;
  const stock: Runtime = { Tensor, InferenceSession: { prototype, create: create.bind(InferenceSession) } };
  InferenceSession.create = (...args) => {
    const factory = currentLoad.getStore()?.factory;
    return factory ? factory(stock, ...args) : stock.InferenceSession.create(...args);
  };
  return () => {
    InferenceSession.create = create;
  };
}
