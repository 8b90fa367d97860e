// How sentence-transformers makes one vector of a text, from the files that it keeps beside a model.
import { basename, dirname, join } from 'node:path';
import { z } from 'zod';
import {
  findModuleFile,
  type ModuleFile,
  MODULES_FILE,
  readModules,
  type SentenceModule,
} from '../../../models/files/text-files.js';
import { CiphermaxError } from '../../../support/errors.js';
import { checkFields, readOptionalJson } from '../../model-json.js';
import { type Dense, readDense } from './dense.js';

export interface SentenceSettings {
  /** Whether the folder has those files. */
  readonly isOwn: boolean;
  /** In tokens. It goes before the tokenizer's limit. */
  readonly maxLength?: number;
  readonly pooling: 'mean' | 'cls';
  readonly normalize: boolean;
  /** Of an embedding. */
  readonly width: number;
  /** Takes a pooled vector through the Dense modules. */
  project(pooled: Float32Array): Float32Array;
  /** Gives a text as the tokenizer is to see it. */
  prepare(text: string): string;
  /** Why no embedding of this model can be made, if none can. Its tokens' states can still be had. */
  readonly refusal?: CiphermaxError;
}

const transformerSchema = z.object({
  max_seq_length: z.int().positive().nullish(),
  do_lower_case: z.boolean().nullish(),
});
const promptSchema = z.object({
  prompts: z.record(z.string(), z.string().nullable()).nullish(),
  default_prompt_name: z.string().nullish(),
  truncate_dim: z.number().nullish(),
});
const poolingSchema = z.looseObject({
  pooling_mode: z.union([z.string(), z.array(z.string())]).nullish(),
  include_prompt: z.boolean().default(true),
});

const MODULE_ORDER = /^Transformer,Pooling(,Dense)*(,Normalize)?$/;
const POOLINGS: Readonly<Record<string, SentenceSettings['pooling']>> = {
  mean: 'mean',
  mean_tokens: 'mean',
  cls: 'cls',
  cls_token: 'cls',
};

const read = <T>(path: string, schema: z.ZodType<T>): T =>
  checkFields(schema, readOptionalJson(dirname(path), basename(path)), path);

/** A model without those files gets the mean of its tokens, as it does there. */
export function readSentenceSettings(folder: string, name: string, width: number): SentenceSettings {
  const modules = readModules(folder);
  if (!modules)
    return {
      isOwn: false,
      pooling: 'mean',
      normalize: false,
      width,
      project: (pooled) => pooled,
      prepare: (text) => text.trim(),
    };
  const kinds = modules.map(({ kind }) => kind);
  const { max_seq_length, do_lower_case } = read(join(folder, 'sentence_bert_config.json'), transformerSchema);
  const promptFile = join(folder, 'config_sentence_transformers.json');
  const { prompts, default_prompt_name, truncate_dim } = read(promptFile, promptSchema);
  const prompt = prompts?.[default_prompt_name ?? ''] ?? '';
  const { modes, includesPrompt } = readPooling(folder, modules);

  const obstacles: [applies: boolean, what: string][] = [
    [!MODULE_ORDER.test(kinds.join()), `the modules ${kinds.join(', ').slice(0, 200)}`],
    [!Object.hasOwn(POOLINGS, modes.join()), `the pooling ${modes.join(' and ').slice(0, 200) || 'none'}`],
    [prompt !== '' && !includesPrompt, 'a default prompt that pooling leaves out'],
    [truncate_dim != null, 'truncate_dim'],
  ];
  const found = obstacles.find(([applies]) => applies)?.[1] ?? readDenseModules(folder, modules, width);
  const obstacle = typeof found === 'string' ? found : undefined;
  const layers = typeof found === 'string' ? [] : found;
  const remedy =
    'Choose a model that takes the mean or the first token, and then has at most plain Dense modules and Normalize.';
  return {
    isOwn: true,
    maxLength: max_seq_length ?? undefined,
    pooling: POOLINGS[modes.join()] ?? 'mean',
    normalize: kinds.includes('Normalize'),
    width: layers.at(-1)?.width ?? width,
    project: (pooled) => layers.reduce((vector, layer) => layer.apply(vector), pooled),
    prepare: (text) => (do_lower_case ? (prompt + text).toLowerCase() : prompt + text).trim(),
    refusal: obstacle
      ? new CiphermaxError('UNSUPPORTED_MODEL', `${name} makes its embeddings with ${obstacle}. ${remedy}`)
      : undefined,
  };
}

function requireFile(folder: string, file: ModuleFile): string {
  const path = findModuleFile(folder, file);
  if (path) return path;
  const cause = `${join(folder, MODULES_FILE)} names ${file.source}, which is missing`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Copy the model with its subfolders, or download it again.`);
}

/** Or what stands in the way of one. */
function readDenseModules(folder: string, modules: readonly SentenceModule[], width: number): Dense[] | string {
  const layers: Dense[] = [];
  for (const { files } of modules.filter(({ kind }) => kind === 'Dense')) {
    const [config, weights] = files;
    if (!config) return 'a Dense module that has no folder';
    const configPath = requireFile(folder, config);
    const weightsPath = findModuleFile(folder, weights);
    if (!weightsPath)
      return `a Dense module without ${weights.source}, which sentence-transformers writes if you save the model again`;
    const layer = readDense(configPath, weightsPath, layers.at(-1)?.width ?? width);
    if (typeof layer === 'string') return layer;
    layers.push(layer);
  }
  return layers;
}

function readPooling(folder: string, modules: readonly SentenceModule[]): { modes: string[]; includesPrompt: boolean } {
  const file = modules.find(({ kind }) => kind === 'Pooling')?.files[0];
  if (!file) return { modes: [], includesPrompt: true };
  const path = requireFile(folder, file);
  const { pooling_mode, include_prompt, ...others } = read(path, poolingSchema);
  // Earlier releases save a flag for each mode, and that of the mean is on unless it says otherwise.
  const flags = Object.entries({ pooling_mode_mean_tokens: true, ...others });
  const flagged = flags.flatMap(([flag, isOn]) => (isOn && /^pooling_mode_(.+)/.exec(flag)?.[1]) || []);
  return { modes: pooling_mode ? [pooling_mode].flat() : flagged, includesPrompt: include_prompt };
}
