// The file beside a batch's output, which says which model, settings and prompts its lines came from.
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { parseJson } from '../../support/json.js';
import { migrateBatchState } from '../../support/migrations/batch-state.js';
import { writePrivateOutput } from '../../support/output-file.js';
import { checkVersion } from '../../support/version.js';
import { isUsable, type Prompt, type UsablePrompt } from './prompt.js';

const VERSION = 2;

const stateSchema = z.object({
  version: z.literal(VERSION),
  /** The digest decides. The name is for messages. */
  model: z.object({ name: z.string(), digest: z.string() }),
  settings: z.looseObject({ task: z.string().default('generate') }),
  /** Each id with a hash of its prompt. */
  prompts: z.array(z.tuple([z.string(), z.string()])),
  /** The ids of each group whose alarm rang. */
  heldGroups: z.array(z.array(z.string())),
});

export type BatchState = Omit<z.input<typeof stateSchema>, 'version'>;

/** What a run's results depend on. */
export interface RunInputs {
  readonly prompts: readonly Prompt[];
  readonly model: BatchState['model'];
  /** By the names that messages give them. */
  readonly settings: Readonly<Record<string, string | number | boolean>>;
}

export const statePath = (out: string): string => `${out}.state`;

/** Undefined for text that is no state. */
export function parseState(text: string, out: string, { model, prompts }: RunInputs): BatchState | undefined {
  const json = parseJson(text);
  checkVersion(statePath(out), json, [1, VERSION]);
  const chats = prompts.filter(isUsable).filter(({ prompt, tools }) => tools || typeof prompt !== 'string');
  const hashes = chats.map(({ id, prompt, tools }) => ({
    id: String(id),
    hash: hashOf({ prompt, tools }),
    hashWithoutTools: hashOf({ prompt }),
  }));
  return stateSchema.safeParse(migrateBatchState(json, { model, chats: hashes })).data;
}

export function writeState(out: string, state: BatchState): Promise<void> {
  return writePrivateOutput(statePath(out), [`${JSON.stringify({ version: VERSION, ...state })}\n`]);
}

/** The state of this run. Refuses it if the lines that `finished` names came from anything else. */
export function nextState(
  out: string,
  before: BatchState | undefined,
  finished: ReadonlySet<string>,
  { prompts, model, settings }: RunInputs,
): BatchState {
  if (before && finished.size > 0) {
    checkSettings(out, before, settings);
    checkModel(out, before, model);
  }
  const hashes = new Map(before?.prompts.filter(([id]) => finished.has(id)));
  for (const prompt of prompts) {
    const id = String(prompt.id);
    // An entry that cannot run asks for no other line than the one that it has.
    if (finished.has(id) && !isUsable(prompt)) continue;
    const hash = hashOf(isUsable(prompt) ? prompt : { prompt: '' });
    if (finished.has(id) && hashes.get(id) !== hash) {
      const cause = `${out} has a line for the id ${JSON.stringify(prompt.id)}, whose prompt has changed since`;
      throw new CiphermaxError('BAD_FILE', `${cause}. Delete that line to run it again, or choose another output.`);
    }
    hashes.set(id, hash);
  }
  const heldGroups = before?.heldGroups.filter((ids) => ids.some((id) => !finished.has(id))) ?? [];
  return { model, settings, prompts: [...hashes], heldGroups };
}

export function checkSettings(out: string, before: BatchState, settings: RunInputs['settings']): void {
  const changed = Object.keys(settings).find((name) => before.settings[name] !== settings[name]);
  if (!changed) return;
  const [was, is] = [before.settings, settings].map((each) => JSON.stringify(each[changed]));
  const cause = `${out} was begun with ${changed} ${was}, and this run has ${is}`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Use the same settings, or choose another output.`);
}

function checkModel(out: string, before: BatchState, model: RunInputs['model']): void {
  if (before.model.digest === model.digest) return;
  const cause = `${out} was begun with another model: ${before.model.name} had other files than ${model.name} has now`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Use the same model and --host, or choose another output.`);
}

/** Text files hold no NUL, so it keeps a conversation apart from a text that spells its JSON. */
function hashOf({ prompt, tools, pair, maxNewTokens }: Omit<UsablePrompt, 'id'>): string {
  const hash = createHash('sha256').update(typeof prompt === 'string' ? prompt : `\0${JSON.stringify(prompt)}`);
  if (tools) hash.update(`\0${JSON.stringify(tools)}`);
  if (pair) hash.update(`\0${JSON.stringify(pair)}`);
  if (maxNewTokens) hash.update(`\0${maxNewTokens}`);
  return hash.digest('base64url').slice(0, 16);
}
