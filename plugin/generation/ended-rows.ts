// The newer host generates for every row of a call until all of them end in the same step. Python pads a row that has
// ended, and stops when the last one does.
import type { GenerationConfig, HostModel } from '../host.js';
import { force, logitRows } from './processors.js';
import type { Settings } from './settings.js';

/** The host makes a config for each call of `generate`, and passes it to each of its parts. */
const endedByCall = new WeakMap<GenerationConfig, boolean[]>();

export function endedRows(config: GenerationConfig): readonly boolean[] {
  return endedByCall.get(config) ?? [];
}

/** Goes on top of all other hooks, so that the padding is the last word on a row. */
export function endRows(model: HostModel): void {
  const { _get_stopping_criteria, _get_logits_processor } = model;
  if (!_get_stopping_criteria) return;

  model._get_stopping_criteria = (config, ...rest) => {
    const criteria = _get_stopping_criteria.call(model, config, ...rest);
    return (rows) => {
      const before = endedRows(config);
      const ended = criteria(rows).map((done, i) => done || before[i] === true);
      endedByCall.set(config, ended);
      return ended;
    };
  };

  model._get_logits_processor = (config, ...rest) => {
    const processor = _get_logits_processor.call(model, config, ...rest);
    const { pad_token_id, eos_token_id } = config as Settings;
    // The model's own end is a special token, which decodes to nothing. One that the caller chose may be a word.
    const fillers = [pad_token_id, model.config.eos_token_id, eos_token_id].flat();
    return (ids, input) => {
      const logits = processor(ids, input) ?? input;
      for (const [i, ended] of endedRows(config).entries()) {
        if (!ended) continue;
        const row = logitRows(logits)[i];
        force(row, [fillers.find((token): token is number => typeof token === 'number' && token in row) ?? 0]);
      }
      return logits;
    };
  };
}
