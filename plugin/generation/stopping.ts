// `stop_strings` and `max_time`, which the hosts ignore.
import { CiphermaxError } from '../../support/errors.js';
import type { HostModel, HostTokenizer, TokenRow } from '../host.js';
import type { Settings } from './settings.js';

interface Beam {
  readonly output_token_ids: TokenRow;
  done: boolean;
}

export function completeStopping(model: HostModel, tokenizer?: HostTokenizer): void {
  const { _get_stopping_criteria, _get_generation_config } = model;
  if (_get_stopping_criteria) {
    model._get_stopping_criteria = (config, ...rest) => {
      const stock = _get_stopping_criteria.call(model, config, ...rest);
      const stops = stopTest(config as Settings, tokenizer);
      return (rows) => stock(rows).map((done, i) => done || stops(rows[i]));
    };
    return;
  }
  // The older host has no criteria, but shows its beams to a callback after each step.
  model._get_generation_config = (options) => {
    const config = _get_generation_config!.call(model, options) as Settings;
    const stops = stopTest(config, tokenizer);
    const callback = config.callback_function as ((beams: Beam[]) => void) | null | undefined;
    const callback_function = (beams: Beam[]): void => {
      for (const beam of beams) beam.done ||= stops(beam.output_token_ids);
      callback?.(beams);
    };
    return Object.assign(config, { callback_function });
  };
}

function stopTest({ stop_strings, max_time }: Settings, tokenizer?: HostTokenizer): (ids: TokenRow) => boolean {
  const strings = [stop_strings ?? []].flat();
  if (strings.length > 0 && !tokenizer)
    throw new CiphermaxError('BAD_ARGUMENT', "stop_strings needs a tokenizer. Save one in the model's folder.");
  const deadline = performance.now() + 1000 * (max_time ?? Infinity);
  return (ids) => performance.now() > deadline || (strings.length > 0 && endsString(tokenizer!, ids, strings));
}

/** Whether one of the strings ends within the last token. It may begin anywhere before, as in Python. */
function endsString(tokenizer: HostTokenizer, ids: TokenRow, strings: readonly string[]): boolean {
  const text = tokenizer.decode(ids.map(Number));
  const before = tokenizer.decode(ids.slice(0, -1).map(Number));
  // A character of several tokens decodes otherwise until its last one.
  let settled = 0;
  while (settled < before.length && before[settled] === text[settled]) settled++;
  return strings.some((string) => text.includes(string, settled - string.length + 1));
}
