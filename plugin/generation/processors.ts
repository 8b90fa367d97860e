// The settings that change logits, where a host ignores them or departs from Python.
import { plainSoftmax } from '../../attention/softmax/reference.js';
import type { HostModel, HostTensor } from '../host.js';
import type { Settings } from './settings.js';

/** `takesTopP` is false where the encrypted softmax of the vocabulary applies top_p itself. */
export function completeProcessors(model: HostModel, takesTopP: boolean): void {
  const stock = model._get_logits_processor;
  const older = model.runBeam !== undefined;

  model._get_logits_processor = (config, ...rest) => {
    const settings = config as Settings;
    const { repetition_penalty: penalty, forced_eos_token_id: ending, suppress_tokens, max_new_tokens } = settings;
    // The older host penalises a token again for each of its repeats, and never forces an end.
    const processor = stock.call(model, older ? { ...config, repetition_penalty: null } : config, ...rest);
    const lastStep = max_new_tokens ? Math.max(rest[0] as number, 1) + max_new_tokens - 1 : Infinity;
    // The newer host's processors apply the temperature. The older one's sampler does it later.
    const temperature = (older && config.temperature) || 1;

    return (ids, input) => {
      if (older && penalty) penalizeRepeats(input.data as Float32Array, ids as number[], penalty);
      const logits = processor(ids, input) ?? input;
      for (const row of logitRows(logits)) {
        if (older && ending != null && (ids as number[]).length === lastStep) force(row, [ending].flat());
        for (const token of suppress_tokens ?? []) row[token] = -Infinity;
        if (!config.do_sample) continue;
        if (takesTopP && (config.top_p ?? 1) < 1) banOutsideNucleus(row, temperature, settings);
        if (settings.min_p) banUnlikely(row, temperature, settings.min_p);
      }
      return logits;
    };
  };
}

export function logitRows({ data, dims }: HostTensor): Float32Array[] {
  const size = dims.at(-1)!;
  const logits = data as Float32Array;
  return Array.from({ length: logits.length / size }, (_, row) => logits.subarray(row * size, (row + 1) * size));
}

export function force(logits: Float32Array, tokens: readonly number[]): void {
  logits.fill(-Infinity);
  for (const token of tokens) logits[token] = 0;
}

function penalizeRepeats(logits: Float32Array, ids: readonly number[], penalty: number): void {
  for (const id of new Set(ids)) logits[id] = logits[id] < 0 ? logits[id] * penalty : logits[id] / penalty;
}

function banOutsideNucleus(logits: Float32Array, temperature: number, { top_k: topK, top_p: topP }: Settings): void {
  const tempered = Float64Array.from(logits, (logit) => logit / temperature);
  const shares = plainSoftmax(tempered, logits.length);
  keepNucleus(shares, topK ?? 0, topP!);
  for (let i = 0; i < shares.length; i++) if (shares[i] === 0) logits[i] = -Infinity;
}

/** Top-p among the top k. The hosts apply top-k themselves, but accept top_p without using it. */
export function keepNucleus(row: Float64Array, topK: number, topP: number): void {
  if (topP >= 1) return;
  const order = [...row.keys()].filter((i) => row[i] > 0).sort((a, b) => row[b] - row[a]);
  const goal = topP * order.slice(0, topK > 0 ? topK : undefined).reduce((sum, i) => sum + row[i], 0);
  let kept = row[order[0]];
  for (const i of order.slice(1)) {
    if (kept >= goal) row[i] = 0;
    kept += row[i];
  }
}

/** Keeps the tokens that are at least `least` times as likely as the best. */
function banUnlikely(logits: Float32Array, temperature: number, least: number): void {
  const bar = logits.reduce((best, logit) => Math.max(best, logit)) + temperature * Math.log(least);
  for (let i = 0; i < logits.length; i++) if (logits[i] < bar) logits[i] = -Infinity;
}
