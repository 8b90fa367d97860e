// Version 1 of a batch's state knows its model by name only, and an entry's hash leaves out what it could not read.
import { resolve } from 'node:path';
import { z } from 'zod';

const firstVersion = z.object({
  version: z.literal(1),
  settings: z.looseObject({ model: z.string() }),
  prompts: z.array(z.tuple([z.string(), z.string()])),
});

/** The earliest files lack these settings. Their runs had these values. */
const LATER_SETTINGS = { chat: false, encrypt: 'softmax' };
/** The hash of an entry without a prompt, as which the earliest runs recorded one with `messages`. */
const NO_PROMPT = '47DEQpj8HBSa-_TI';

interface ResumingRun {
  readonly model: { readonly name: string; readonly digest: string };
  /** Its entries that have messages or tools. */
  readonly chats: readonly { readonly id: string; readonly hash: string; readonly hashWithoutTools: string }[];
}

/** Any other data comes back as it is. The weights of the first run are not known, so a model of its name is trusted. */
export function migrateBatchState(json: unknown, run: ResumingRun): unknown {
  const { data } = firstVersion.safeParse(json);
  if (!data) return json;
  const { model: name, ...settings } = data.settings;
  const hashes = new Map(data.prompts);
  for (const { id, hash, hashWithoutTools } of run.chats) {
    if (hashes.get(id) === NO_PROMPT || hashes.get(id) === hashWithoutTools) hashes.set(id, hash);
  }
  return {
    version: 2,
    model: { name, digest: resolve(name) === resolve(run.model.name) ? run.model.digest : 'unknown' },
    settings: { ...LATER_SETTINGS, ...settings },
    prompts: [...hashes],
    heldGroups: [],
  };
}
