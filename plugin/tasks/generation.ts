// What the host's generation lacks: a limit at the context, top-p, and an error for a beam search that it does not do.
import { plainSoftmax } from '../../attention/softmax/reference.js';
import { CiphermaxError } from '../../support/errors.js';
import { type GenerationConfig, type HostModel, isOlderHost } from '../host.js';
import { keepNucleus } from '../softmax/tokens.js';
import type { Sequences } from './sequences.js';

interface Lengths {
  max_new_tokens?: number | null;
  max_length?: number | null;
}

/** Both hosts make their logits processor once the settings are merged, and before the first step. */
export function guardGeneration(model: HostModel, sequences: Pick<Sequences, 'opened' | 'check'>): void {
  const { host, context } = sequences.opened;
  const older = isOlderHost(host);
  const stock = model._get_logits_processor;

  model._get_logits_processor = (config: GenerationConfig & Lengths, ...rest) => {
    const prompt = rest[0] as number;
    if (!older && (config.num_beams ?? 1) > 1) {
      const cause = 'This transformers.js has no beam search: it takes num_beams, and follows one beam';
      throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Leave num_beams out, or use @xenova/transformers.`);
    }
    // Tokens that were asked for must fit. A mere upper limit stops at the context.
    sequences.check(prompt, config.max_new_tokens ?? 1);
    config.max_length = Math.min(config.max_length ?? context, context);

    const processor = stock.call(model, config, ...rest);
    if (!config.do_sample || (config.top_p ?? 1) >= 1) return processor;
    // The newer host's processors have applied the temperature; the older one's sampler does it later.
    const temperature = (older && config.temperature) || 1;
    return (ids, input) => {
      const logits = processor(ids, input) ?? input;
      banOutsideNucleus(logits.data as Float32Array, logits.dims.at(-1)!, temperature, config);
      return logits;
    };
  };
}

function banOutsideNucleus(logits: Float32Array, size: number, temperature: number, config: GenerationConfig): void {
  const tempered = Float64Array.from(logits, (logit) => logit / temperature);
  const shares = plainSoftmax(tempered, size);
  for (let start = 0; start < shares.length; start += size)
    keepNucleus(shares.subarray(start, start + size), config.top_k || size, config.top_p!);
  for (let i = 0; i < shares.length; i++) if (shares[i] === 0) logits[i] = -Infinity;
}
