// The names of a model's files beside its config and weights: what is downloaded with it, and copied into its halves.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';
import { readModelJson, WEIGHTS_FILE } from './weights.js';

/** Any may be absent. tokenizer.json comes last, so the others are there if it is. */
export const TOKENIZER_FILES = [
  'tokenizer_config.json',
  'special_tokens_map.json',
  'chat_template.jinja',
  'tokenizer.json',
];
export const TEXT_FILES = [...TOKENIZER_FILES, 'generation_config.json'];
/** What early models have in place of a tokenizer.json: WordPiece's file, or the two of BPE. */
export const VOCABULARY_FILES = ['added_tokens.json', 'vocab.txt', 'merges.txt', 'vocab.json'];
/** The files that make a folder a tokenizer's. */
export const TOKENIZER_MARKS = ['tokenizer.json', 'vocab.txt', 'merges.txt'];

export const MODULES_FILE = 'modules.json';
export const SENTENCE_FILES = [MODULES_FILE, 'sentence_bert_config.json', 'config_sentence_transformers.json'];
/** The cache and the halves have no subfolders, so there the config.json of 1_Pooling has this name. */
const POOLING_FILE = 'pooling_config.json';

export const hasTokenizer = (folder: string): boolean => TOKENIZER_MARKS.some((name) => existsSync(join(folder, name)));

export interface SentenceModule {
  /** The name of its class, such as `Pooling`. */
  readonly kind: string;
  /** Its config, and then its weights. */
  readonly files: readonly ModuleFile[];
}

// A module's path becomes a path and a URL, so it must not leave the folder.
const modulesSchema = z.array(z.object({ type: z.string(), path: z.string().regex(/^(\w[\w.-]*)?$/) }));

/** The steps by which sentence-transformers makes an embedding. Undefined for a model that is not one of theirs. */
export function readModules(folder: string): SentenceModule[] | undefined {
  const file = join(folder, MODULES_FILE);
  if (!existsSync(file)) return undefined;
  const { data } = modulesSchema.safeParse(readModelJson(file));
  if (data) {
    return data.map(({ type, path }, index) => {
      const kind = type.split('.').at(-1)!;
      return { kind, files: path ? filesOf(kind, path, index) : [] };
    });
  }
  const cause = `${file} is not a list of modules, each with a type and the name of its folder`;
  throw new CiphermaxError('BAD_FILE', `${cause}. Mend it, or download it again.`);
}

/** A file of a module, by its `source` within the model's folder, and by its `name` in a folder without subfolders. */
export interface ModuleFile {
  readonly source: string;
  readonly name: string;
}

/** The names that a Dense module's weights have without subfolders. */
export const DENSE_WEIGHTS = /^dense_\d+\.safetensors$/;

function filesOf(kind: string, path: string, index: number): ModuleFile[] {
  if (kind === 'Pooling') return [{ source: `${path}/config.json`, name: POOLING_FILE }];
  if (kind !== 'Dense') return [];
  return [
    { source: `${path}/config.json`, name: `dense_${index}.json` },
    { source: `${path}/${WEIGHTS_FILE}`, name: `dense_${index}.safetensors` },
  ];
}

export const moduleFiles = (folder: string): ModuleFile[] => readModules(folder)?.flatMap(({ files }) => files) ?? [];

/** Where a module's file is, in either kind of folder. */
export function findModuleFile(folder: string, { source, name }: ModuleFile): string | undefined {
  return [source, name].map((file) => join(folder, file)).find((path) => existsSync(path));
}

/** The paths of the files that only an encoder needs, by their names in a folder without subfolders. */
export function encoderFiles(folder: string): Record<string, string> {
  const vocabulary = existsSync(join(folder, 'tokenizer.json')) ? [] : VOCABULARY_FILES;
  const own = [...vocabulary, ...SENTENCE_FILES].map((name) => ({ source: name, name }));
  const paths = [...own, ...moduleFiles(folder)].map((file) => [file.name, findModuleFile(folder, file)]);
  return Object.fromEntries(paths.filter(([, path]) => path));
}
