import { AsyncLocalStorage } from 'node:async_hooks';
import { unsupported } from '../../models/onnx/graph.js';
import { readFloats } from '../../models/onnx/rows.js';
import type { GenerationConfig, Host, HostModel, HostTensor, LogitsProcessor, HostOutputs } from '../host.js';
import type { TokenSoftmax } from './tokens.js';

/** The state of one call of `generate`. Calls on one model may overlap. */
interface Generation {
  readonly model: HostModel;
  config?: GenerationConfig;
  processor?: LogitsProcessor;
  /** The sequences so far, set when the next forward pass is a step of this generation. */
  ids?: unknown;
  /** The step's decrypted result, until the host's sampler takes it. */
  decrypted?: HostTensor;
}

const generations = new AsyncLocalStorage<Generation>();

/**
 * Makes `generate` take its tokens from the decrypted vocabulary softmax. Logits processors cannot be async in
 * either host, so the work is done at the end of the forward pass: run the host's processors, await the softmax,
 * and leave its logarithm for the one processor that the host still calls. Its loop and sampler stay as they are.
 */
export function hookGeneration(host: Host, model: HostModel, softmax: TokenSoftmax): void {
  const { generate, forward, runBeam, _get_logits_processor, prepare_inputs_for_generation } = model;
  const current = (): Generation | undefined => {
    const generation = generations.getStore();
    return generation?.model === model ? generation : undefined;
  };

  async function decryptStep(generation: Generation, ids: unknown, outputs: HostOutputs): Promise<void> {
    const { config, processor } = generation;
    if (!config || !processor || !outputs.logits) throw unknownLoop();
    const last = outputs.logits.slice(null, -1, null);
    const original = readFloats(last);
    const copy = new host.Tensor('float32', new Float32Array(original), last.dims);
    const { data, dims } = processor(ids, copy) ?? copy;

    const samples = config.do_sample || (runBeam && (config.num_beams ?? 1) > 1);
    const temperature = samples && config.temperature && config.temperature > 0 ? config.temperature : 1;
    // The newer host applies the temperature among its processors, and the older one after them.
    const logits = runBeam ? (data as Float32Array) : withoutTemperature(data as Float32Array, original, temperature);
    const step = { logits, original, vocabulary: dims.at(-1)!, temperature, config };
    const result = await softmax.logProbabilities(step);
    // The older host's sampler divides by the temperature itself.
    generation.decrypted = new host.Tensor('float32', runBeam ? result.map((x) => x * temperature) : result, dims);
  }

  model.generate = (...args) => generations.run({ model }, () => generate.apply(model, args));

  model._get_logits_processor = (config, ...rest) => {
    const generation = current();
    if (!generation) throw unknownLoop();
    generation.processor = _get_logits_processor.call(model, config, ...rest);
    generation.config = config;
    return (_ids, logits) => {
      const { decrypted } = generation;
      generation.decrypted = undefined;
      if (!decrypted) throw unknownLoop();
      if (runBeam) (logits.data as Float32Array).set(decrypted.data as Float32Array);
      return decrypted;
    };
  };

  if (runBeam) {
    model.runBeam = async (beam) => {
      const outputs = await runBeam.call(model, beam);
      const generation = current();
      if (generation) await decryptStep(generation, beam.output_token_ids, outputs);
      return outputs;
    };
    return;
  }

  model.prepare_inputs_for_generation = (ids, ...rest) => {
    const generation = current();
    if (generation) generation.ids = ids;
    return prepare_inputs_for_generation?.call(model, ids, ...rest);
  };
  model.forward = async (inputs) => {
    const generation = current();
    const ids = generation?.ids;
    if (generation) generation.ids = undefined;
    const outputs = await forward.call(model, inputs);
    if (generation && ids) await decryptStep(generation, ids, outputs);
    return outputs;
  };
}

/** The gate applies the temperature, since it stretches the range too. A logit that nothing else changed comes back exact. */
function withoutTemperature(tempered: Float32Array, original: ArrayLike<number>, temperature: number): Float64Array {
  const logits = new Float64Array(tempered.length);
  for (let i = 0; i < logits.length; i++) {
    logits[i] = tempered[i] === Math.fround(original[i] / temperature) ? original[i] : tempered[i] * temperature;
  }
  return logits;
}

function unknownLoop(): Error {
  return unsupported('it picks tokens in a loop of its own', 'Use a model that has the standard `generate`.');
}
