// A batch on a wholly encrypted model. The members of a group have one public prefix, and share their ciphertexts.
import { hashPins, type ModelFolder, readManifest } from '../../models/files/folders.js';
import { MAX_SEQUENCES } from '../../models/run/job.js';
import { fillerToken } from '../../models/run/steps.js';
import type { ModelFlags } from '../import-host.js';
import { generateIds } from '../host.js';
import { hostModel } from '../tasks/host-model.js';
import { type ModelOptions, openChosenModel } from '../tasks/open.js';
import { encryptedSequences, type OpenDecoder, type Sequences } from '../tasks/sequences.js';
import { requireTokenizer } from '../tasks/tokenizer.js';
import { checkTokens } from '../vocabulary.js';
import { Lockstep, type Pool } from './lockstep.js';
import { digestModel, greedy } from './model.js';
import type { BatchEngine, BatchModel, Group, GroupRun, Member } from './model.js';

export interface WholeModelPlan extends ModelOptions, Pick<ModelFlags, 'model' | 'host'> {
  readonly maxNewTokens: number;
}

export async function openWholeModel(
  plan: WholeModelPlan,
  open: OpenDecoder,
  stop: AbortController,
): Promise<BatchModel> {
  const opened = await openChosenModel(plan, plan);
  const { name, folder } = opened;
  const tokenizer = requireTokenizer(opened, name);
  // The decoder opens within the first step, whose prompts are not to blame if it cannot.
  const openOrStop: OpenDecoder = (...args) =>
    open(...args).catch((error: unknown) => {
      stop.abort(error);
      throw error;
    });
  let sequences: Sequences | undefined;
  return {
    name,
    tokenizer,
    digest: await digestModel(folder.path, await weightHashes(folder, stop.signal), stop.signal),
    servedAs: folder.compiled?.digest,
    async start() {
      sequences = await encryptedSequences(opened, openOrStop);
      return engineOn(sequences, plan.maxNewTokens);
    },
    close: async () => sequences?.close(),
  };
}

/** A client half has no weights, but its manifest lists those of the server half. */
async function weightHashes({ path, checkpoint }: ModelFolder, signal: AbortSignal): Promise<string[]> {
  const hashes = checkpoint ? await hashPins(checkpoint.files.pinned, signal) : readManifest(path).files.server;
  return Object.entries(hashes).flatMap(([name, hash]) => (name.endsWith('.safetensors') ? hash : []));
}

function engineOn(sequences: Sequences, maxNewTokens: number): BatchEngine {
  return {
    failsTogether: true,
    stepsEach: maxNewTokens,
    check(ids) {
      sequences.check(ids.length, maxNewTokens);
      checkTokens(ids, sequences.opened.folder.config.vocabulary);
    },
    formGroups: (members, size) => formGroups(sequences, members, Math.min(size, MAX_SEQUENCES)),
    begin: (group) => beginGroup(sequences, group, maxNewTokens),
  };
}

/** A group is padded to its longest prompt, so prompts of like lengths go together. Each place has one member. */
function formGroups(sequences: Sequences, members: readonly Member[], size: number): Group[] {
  const byPrefix = new Map<string, Member[][][]>();
  for (const member of members.toSorted((a, b) => a.ids.length - b.ids.length)) {
    const prefix = sequences.prefixOf(member.ids).join();
    const groups = byPrefix.get(prefix) ?? [[]];
    if (groups.at(-1)!.length === size) groups.push([]);
    groups.at(-1)!.push([member]);
    byPrefix.set(prefix, groups);
  }
  return [...byPrefix.values()].flat();
}

/** Each member has a generation loop of the host to itself. */
function beginGroup(sequences: Sequences, group: Group, maxNewTokens: number): GroupRun {
  const [first] = group[0];
  const prefix = sequences.prefixOf(first.ids);
  const lockstep = new Lockstep(stepPool(sequences, prefix, group.length), group.length);
  return {
    generate({ ids }, place, onStep) {
      const model = hostModel<{ length: number }>({
        ...sequences,
        async advance(tokens, past) {
          const logits = await lockstep.run({ place, tokens: past ? tokens : tokens.slice(prefix.length) });
          onStep();
          return { logits, conversation: { length: (past?.length ?? 0) + tokens.length } };
        },
      });
      return generateIds(sequences.opened.host, model, ids, greedy(maxNewTokens));
    },
    leave: () => lockstep.leave(),
  };
}

interface StepRequest {
  readonly place: number;
  readonly tokens: readonly number[];
}

interface Waiting extends StepRequest {
  resolve(logits: Float32Array): void;
  reject(error: unknown): void;
}

/** Sends the places' tokens as one step. A place whose member has ended gets a filler. */
function stepPool(sequences: Sequences, prefix: readonly number[], places: number): Pool<StepRequest, Float32Array> {
  const advanceAll = sequences.together(prefix);
  const filler: readonly number[] = [fillerToken(sequences.opened.folder.config)];
  const waiting: Waiting[] = [];
  return {
    get size() {
      return waiting.length;
    },
    add: (request) => new Promise((resolve, reject) => waiting.push({ ...request, resolve, reject })),
    send() {
      const served = waiting.splice(0);
      const lists = Array<readonly number[]>(places).fill(filler);
      for (const { place, tokens } of served) lists[place] = tokens;
      advanceAll(lists).then(
        (logits) => served.forEach(({ place, resolve }) => resolve(logits[place])),
        (error: unknown) => served.forEach(({ reject }) => reject(error)),
      );
    },
  };
}
