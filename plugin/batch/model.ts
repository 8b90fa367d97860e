// What the driver of a batch needs of a model, whichever part of it is encrypted.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { hashFiles, hashJson, hashPins, type ModelFolder, readManifest } from '../../models/files/folders.js';
import { pinFile } from '../../support/pinned-file.js';
import type { PromptContent } from '../chat.js';
import type { HostTokenizer } from '../host.js';
import type { Answer } from '../tasks/encoders/answers.js';
import type { PromptId, UsablePrompt } from './prompt.js';

/** A prompt that has passed every check. */
export interface Member {
  readonly id: PromptId;
  readonly prompt: PromptContent;
  readonly ids: number[];
  /** In place of the batch's. */
  readonly maxNewTokens?: number;
}

/** Places that advance together. Each runs its members one after another. */
export type Group = readonly Iterable<Member>[];

/** What a member's line has beside its id. */
export type LineAnswer = { readonly text: string } | Answer;

export interface GroupRun {
  answer(member: Member, place: number, onStep: () => void): Promise<LineAnswer>;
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
  start(): Promise<BatchEngine>;
  close(): Promise<unknown>;
}

export interface BatchEngine {
  /** Whether a failure in a group is that of all its running members, so that nobody knows which caused it. */
  readonly failsTogether: boolean;
  /** Of a member that runs to its full length. */
  readonly stepsEach: number;
  /** Tokenizes a prompt, and refuses one that the model cannot take or continue. */
  admit(prompt: UsablePrompt): Member;
  /** Groups of at most `size` places, of which `atOnce` will run at a time. */
  formGroups(members: readonly Member[], size: number, atOnce: number): Group[];
  begin(group: Group): GroupRun;
}

/** Groups of at most `size` members that have one key. Those of like lengths go together, each in a place of its own. */
export function groupAlike(members: readonly Member[], size: number, keyOf: (member: Member) => string): Group[] {
  const byKey = new Map<string, Member[][][]>();
  for (const member of members.toSorted((a, b) => a.ids.length - b.ids.length)) {
    const key = keyOf(member);
    const groups = byKey.get(key) ?? [[]];
    if (groups.at(-1)!.length === size) groups.push([]);
    groups.at(-1)!.push([member]);
    byKey.set(key, groups);
  }
  return [...byKey.values()].flat();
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

/** Of a whole model. `more` has the paths of further files that decide its answers. */
export async function digestFolder(
  { path, checkpoint }: ModelFolder,
  signal: AbortSignal,
  more: Readonly<Record<string, string>> = {},
): Promise<string> {
  // A client half has no weights, but its manifest lists those of the server half.
  const hashes = checkpoint ? await hashPins(checkpoint.files.pinned, signal) : readManifest(path).files.server;
  const weights = Object.entries(hashes).flatMap(([name, hash]) => (name.endsWith('.safetensors') ? hash : []));
  const pins = Object.fromEntries(Object.entries(more).map(([name, file]) => [name, pinFile(file)]));
  return digestModel(path, [...weights, ...Object.values(await hashPins(pins, signal))], signal);
}
