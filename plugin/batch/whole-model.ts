// A batch on a wholly encrypted model. The members of a group have one public prefix, and share their ciphertexts.
import { MAX_SEQUENCES } from '../../models/run/job.js';
import { fillerToken } from '../../models/run/steps.js';
import type { ModelFlags } from '../import-host.js';
import { generateIds, type HostTokenizer } from '../host.js';
import { hostModel } from '../tasks/host-model.js';
import { type ModelOptions, openChosenModel } from '../tasks/open.js';
import { encryptedSequences, type OpenDecoder, type Sequences } from '../tasks/sequences.js';
import { requireTokenizer } from '../tasks/tokenizer.js';
import { checkTokens } from '../vocabulary.js';
import { continued, greedy, memberOf } from './continuation.js';
import { orStop } from './faults.js';
import { Lockstep, type Pool } from './lockstep.js';
import { digestFolder, groupAlike } from './model.js';
import type { BatchEngine, BatchModel, Group, GroupRun } from './model.js';

export interface WholeModelPlan extends ModelOptions, Pick<ModelFlags, 'model' | 'host'> {
  readonly maxNewTokens: number;
  readonly chat: boolean;
}

export async function openWholeModel(
  plan: WholeModelPlan,
  open: OpenDecoder,
  stop: AbortController,
): Promise<BatchModel> {
  const opened = await openChosenModel(plan, plan, ['text-generation']);
  const { name, folder } = opened;
  const tokenizer = requireTokenizer(opened, name);
  let sequences: Sequences | undefined;
  return {
    name,
    tokenizer,
    digest: await digestFolder(folder, stop.signal),
    servedAs: folder.compiled?.digest,
    async start() {
      sequences = await encryptedSequences(opened, orStop(open, stop));
      return engineOn(sequences, tokenizer, plan);
    },
    close: async () => sequences?.close(),
  };
}

function engineOn(sequences: Sequences, tokenizer: HostTokenizer, { maxNewTokens, chat }: WholeModelPlan): BatchEngine {
  return {
    failsTogether: true,
    stepsEach: maxNewTokens,
    admit(prompt) {
      const member = memberOf(tokenizer, prompt, chat);
      sequences.check(member.ids.length, member.maxNewTokens ?? maxNewTokens);
      checkTokens(member.ids, sequences.opened.folder.config.vocabulary);
      return member;
    },
    // A group is padded to its longest prompt, which must have room for each member's new tokens.
    formGroups: (members, size) =>
      groupAlike(
        members,
        Math.min(size, MAX_SEQUENCES),
        (member) => `${member.maxNewTokens ?? maxNewTokens} ${sequences.prefixOf(member.ids)}`,
      ),
    begin: (group) => beginGroup(sequences, tokenizer, group, maxNewTokens),
  };
}

/** Each member has a generation loop of the host to itself. */
function beginGroup(sequences: Sequences, tokenizer: HostTokenizer, group: Group, maxNewTokens: number): GroupRun {
  const [first] = group[0];
  const prefix = sequences.prefixOf(first.ids);
  const lockstep = new Lockstep(stepPool(sequences, prefix, group.length), group.length);
  return {
    async answer(member, place, onStep) {
      const model = hostModel<{ length: number }>({
        ...sequences,
        async advance(tokens, past) {
          const logits = await lockstep.run({ place, tokens: past ? tokens : tokens.slice(prefix.length) });
          onStep();
          return { logits, conversation: { length: (past?.length ?? 0) + tokens.length } };
        },
      });
      const tokens = await generateIds(
        sequences.opened.host,
        model,
        member.ids,
        greedy(member.maxNewTokens ?? maxNewTokens),
      );
      return continued(tokenizer, member, tokens);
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
