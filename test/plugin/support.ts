import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as huggingface from '@huggingface/transformers';
import * as xenova from '@xenova/transformers';
import { plainSoftmax } from '../../attention/softmax/reference.js';
import type { SoftmaxRequest } from '../../attention/service/service.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { hookTransformers } from '../../plugin/softmax/index.js';

xenova.env.localModelPath = '/';
xenova.env.allowRemoteModels = false;
huggingface.env.allowRemoteModels = false;

export const HOSTS = [
  { name: '@huggingface/transformers', stock: huggingface as any, fp32: { dtype: 'fp32' }, old: false },
  { name: '@xenova/transformers', stock: xenova as any, fp32: { quantized: false }, old: true },
];

export const SHARED_MODELS = join(PACKAGE_ROOT, '..', 'shared', 'models');
export const hasSharedModels = existsSync(SHARED_MODELS);
export const MODEL = DEMO_MODEL_FOLDER;

/** A service that computes in the clear, adds noise of the given size, and keeps what a worker would be sent. */
export function testService(noise = 0) {
  let state = 1;
  const random = () => (state = (state * 48271) % 0x7fffffff) / 0x7fffffff;
  const service = {
    simulated: true,
    requests: [] as SoftmaxRequest[],
    opened: 0,
    closed: 0,
    /** Runs before each answer. */
    before: async (_request: SoftmaxRequest): Promise<unknown> => _request,
    /** May change each answer. */
    after: (_request: SoftmaxRequest, _probabilities: Float64Array): unknown => _probabilities,
    async run(request: SoftmaxRequest) {
      const [low, high] = request.range;
      if (request.scores.some((x) => x !== -Infinity && !(x >= low && x <= high))) throw new Error('out of range');
      service.requests.push({ ...request, scores: request.scores.slice() });
      await service.before(request);
      const probabilities = plainSoftmax(request.scores, request.dim).map((p) => p + noise * (2 * random() - 1));
      service.after(request, probabilities);
      return { probabilities, bootstraps: 2 };
    },
    close: async () => void service.closed++,
    open: async () => (service.opened++, service),
  };
  return service;
}

export async function loadGenerator(host, options = {}, service = testService(2 ** -18), folder = MODEL) {
  const generate = await hookTransformers(host.stock, service.open, options).pipeline(
    'text-generation',
    folder,
    host.fp32,
  );
  return { generate, service };
}
