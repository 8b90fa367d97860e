// What the driver of a batch needs of a model, whichever part of it is encrypted.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { hashFiles, hashJson } from '../../models/files/folders.js';
import type { PromptContent } from '../chat.js';
import type { HostTokenizer } from '../host.js';
import type { PromptId } from './prompt.js';

/** A prompt that has passed every check. */
export interface Member {
  readonly id: PromptId;
  readonly prompt: PromptContent;
  readonly ids: number[];
}

/** Places that advance together. Each runs its members one after another. */
export type Group = readonly Iterable<Member>[];

export interface GroupRun {
  /** Gives the member's tokens and their continuation. */
  generate(member: Member, place: number, onStep: () => void): Promise<number[]>;
  /** Each place calls this when it has no more members. */
  leave(): void;
}

/** A model whose files have been read. It has no ranges and no keys yet. */
export interface BatchModel {
  readonly name: string;
  /** From `digestModel`. */
  readonly digest: string;
  readonly tokenizer: HostTokenizer;
  /** The digest under which workers serve it, if they need its weights. */
  readonly servedAs?: string;
  /** Whether what it generates does not start with the prompt. */
  readonly isEncoderDecoder?: boolean;
  start(): Promise<BatchEngine>;
  close(): Promise<unknown>;
}

export interface BatchEngine {
  /** Whether a failure in a group is that of all its running members, so that nobody knows which caused it. */
  readonly failsTogether: boolean;
  /** Of a member that runs to its full length. */
  readonly stepsEach: number;
  /** Refuses tokens that the model cannot take or continue. */
  check(ids: readonly number[]): void;
  /** Groups of at most `size` places, of which `atOnce` will run at a time. */
  formGroups(members: readonly Member[], size: number, atOnce: number): Group[];
  begin(group: Group): GroupRun;
}

/** The host's settings for the generation of a batch. */
export function greedy(maxNewTokens: number): object {
  return { max_new_tokens: maxNewTokens, do_sample: false, num_beams: 1 };
}

/** Stored state holds digests over this list, so it changes only with a migration. */
const SETTING_FILES = [
  'config.json',
  'generation_config.json',
  'tokenizer.json',
  'tokenizer_config.json',
  'special_tokens_map.json',
  'chat_template.jinja',
];

/** Covers what decides a model's answers. Its path and its ranges do not, so it may be moved or compiled again. */
export async function digestModel(
  folder: string,
  weightHashes: readonly string[],
  signal?: AbortSignal,
): Promise<string> {
  const present = SETTING_FILES.filter((name) => existsSync(join(folder, name)));
  return hashJson([weightHashes.toSorted(), await hashFiles(folder, present, signal)]);
}
