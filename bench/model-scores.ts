// The softmax requests of a real model on 128 tokens of public text. They are recorded in the clear, and then replayed.
import { plainSoftmax } from '../attention/softmax/reference.js';
import type { SoftmaxRequest, SoftmaxService } from '../attention/service/service.js';
import type { ChosenModel } from '../plugin/softmax/choose-model.js';
import { badArgument } from '../support/errors.js';
import { contextLength, generateIds } from '../plugin/host.js';
import { encryptModel } from '../plugin/softmax/load.js';
import type { SoftmaxSettings } from '../plugin/softmax/options.js';
import { builtInProbes } from '../plugin/softmax/probes.js';

const TOKENS = 128;

/** One for each layer, then the vocabulary's. */
export async function recordModel(chosen: ChosenModel, settings: SoftmaxSettings): Promise<SoftmaxRequest[]> {
  const { host, tokenizer, generates, name } = chosen;
  if (!generates) throw badArgument('--model', 'a model that generates text', name);
  const requests: SoftmaxRequest[] = [];
  const recorder: SoftmaxService = {
    simulated: true,
    async run({ scores, rows, dim, range }) {
      requests.push({ scores: scores.slice(), rows, dim, range });
      return { probabilities: plainSoftmax(scores, dim), bootstraps: 0 };
    },
    close: async () => undefined,
  };
  const split = await chosen.loadSplit();
  await encryptModel(
    split,
    async () => tokenizer,
    async () => recorder,
    settings,
  );
  try {
    if (contextLength(split.model, tokenizer) < TOKENS)
      throw badArgument('--model', `one with a context of ${TOKENS}`, name);
    const ids = builtInProbes(split.model, tokenizer).flat().slice(0, TOKENS);
    await generateIds(host, split.model, ids, { max_new_tokens: 1, do_sample: false, num_beams: 1 });
    return requests;
  } finally {
    await split.model.dispose();
  }
}
