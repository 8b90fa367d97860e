import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { plainSoftmax } from '../../attention/reference.js';
import type { SoftmaxService } from '../../attention/softmax.js';
import type { ModelFlags } from '../../cli/host.js';
import { PACKAGE_ROOT } from '../../he/paths.js';

export interface Case extends Required<ModelFlags> {
  readonly name: string;
  /** True when the model is a folder that is not there. */
  readonly missing: boolean;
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
    return hosts.map((host) => ({ name: `${name}:${host}:${dtype}`, model, host, dtype, missing }));
  });
  return cases.filter(({ name }) => new RegExp(filter).test(name));
}

/** Computes in the clear, to tell the splitter's error and cost from the encryption's. For these scripts only. */
export const exactService: SoftmaxService = {
  simulated: true,
  run: async ({ scores, dim }) => ({ probabilities: plainSoftmax(scores, dim), bootstraps: 0 }),
  close: async () => {},
};
