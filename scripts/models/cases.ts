import { existsSync, mkdirSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { storeFile } from '../../support/output-file.js';
import { plainSoftmax } from '../../attention/softmax/reference.js';
import type { SoftmaxService } from '../../attention/service/service.js';
import type { ModelFlags } from '../../plugin/import-host.js';
import { chooseModel, type ChosenModel } from '../../plugin/softmax/choose-model.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { calibrateOn, type EncryptedModel, encryptModel, type SplitModel } from '../../plugin/softmax/load.js';
import { builtInProbes } from '../../plugin/softmax/probes.js';
import { formatProfile, loadProfile } from '../../plugin/softmax/profile.js';
import type { OpenService } from '../../plugin/softmax/shared-service.js';

export interface Case extends Required<ModelFlags> {
  readonly name: string;
  /** True when the model is a folder that is not there. */
  readonly missing: boolean;
  /** Keeps the built-in calibration between runs, since it is most of a large model's loading time. */
  readonly profile: string;
}

type Entry = readonly [name: string, hosts: readonly Case['host'][], dtype?: string];

const BOTH = ['huggingface', 'xenova'] as const;
const NEWER = ['huggingface'] as const;
const HUB_MODEL = 'Xenova/all-MiniLM-L6-v2';

const ENTRIES: readonly Entry[] = [
  ['stories260K', BOTH],
  ['stories260K-merged', BOTH],
  [HUB_MODEL, BOTH],
  ['distilgpt2', BOTH],
  ['t5-small', BOTH],
  ['smollm2-optimum', BOTH],
  ['smollm2-genai', NEWER],
  [HUB_MODEL, BOTH, 'q8'],
  ['distilgpt2', NEWER, 'q8'],
  ['distilgpt2', NEWER, 'fp16'],
  ['smollm2-genai-q4', NEWER, 'q4'],
];

/** The models to try, with those of export.py in `exported`. Each is named as model:host:dtype. */
export function listCases(exported: string, filter: string): Case[] {
  const cases = ENTRIES.flatMap(([name, hosts, dtype = 'fp32']) => {
    const parent = name.startsWith('stories') ? join(PACKAGE_ROOT, '..', 'shared', 'models') : exported;
    const model = name === HUB_MODEL ? name : resolve(parent, name);
    const missing = name !== HUB_MODEL && !existsSync(model);
    const profile = resolve(exported, 'profiles', `${name}-${dtype}.json`);
    return hosts.map((host) => ({ name: `${name}:${host}:${dtype}`, model, host, dtype, missing, profile }));
  });
  return cases.filter(({ name }) => new RegExp(filter).test(name));
}

/** Loads a case through the plugin, with its default ranges. */
export async function loadCase(
  entry: Case,
  openService: OpenService,
  widen = false,
): Promise<ChosenModel & { split: SplitModel; encrypted: EncryptedModel }> {
  const chosen = await chooseModel(entry);
  const split = await chosen.loadSplit();
  if (!existsSync(entry.profile)) {
    const profile = await calibrateOn(split, builtInProbes(split.model, chosen.tokenizer), {});
    mkdirSync(dirname(entry.profile), { recursive: true });
    storeFile(entry.profile, formatProfile(profile));
  }
  const settings = { widen, profile: loadProfile(entry.profile) };
  return {
    ...chosen,
    split,
    encrypted: await encryptModel(split, async () => chosen.tokenizer, openService, settings),
  };
}

/** Computes in the clear, to tell the splitter's error and cost from the encryption's. For these scripts only. */
export const exactService: SoftmaxService = {
  simulated: true,
  run: async ({ scores, dim }) => ({ probabilities: plainSoftmax(scores, dim), bootstraps: 0 }),
  close: async () => {},
};
