// The prompts of a batch on a wholly encrypted model. Prompts with the same public prefix share ciphertexts.
import { workerMayHaveCaused } from '../../jobs/blame.js';
import { MAX_SEQUENCES } from '../../models/run/job.js';
import { CiphermaxError, type ErrorCode } from '../../support/errors.js';
import { type Progress, warn } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import type { Prompt, PromptId } from './prompt.js';
import type { Result, ResultFile } from './results.js';
import { asChat, decodeContinuation, decodeReply, encodePrompt, requireChatTemplate } from '../chat.js';
import type { PromptContent } from '../chat.js';
import type { ModelFlags } from '../choose-model.js';
import type { HostTokenizer } from '../host.js';
import { generateTogether } from './group.js';
import { type ModelOptions, openChosenModel } from '../tasks/open.js';
import { encryptedSequences, type OpenDecoder, type Sequences } from '../tasks/sequences.js';
import { requireTokenizer } from '../tasks/tokenizer.js';

/** What a prompt can cause by itself. Any other failure would hit them all, and stops the batch. */
const PROMPT_FAULTS: readonly ErrorCode[] = ['OUT_OF_RANGE', 'TOO_LARGE'];
/** What a smaller group may escape. */
const GROUP_FAULTS: readonly ErrorCode[] = [...PROMPT_FAULTS, 'OUT_OF_MEMORY', 'CANNOT_PLAN'];

export interface ModelBatch extends ModelOptions, Pick<ModelFlags, 'model' | 'host'> {
  readonly chat: boolean;
  readonly maxNewTokens: number;
  /** How many prompts share ciphertexts. */
  readonly batchSize: number;
  /** How many such groups run at once, given the digest of a compiled model. */
  readonly countGroups: (digest?: string) => Promise<number>;
  /** All prompts of the batch, with those that have their line already. */
  readonly total: number;
}

interface Member {
  readonly id: PromptId;
  readonly prompt: PromptContent;
  readonly ids: number[];
  readonly prefix: readonly number[];
}

export function generateOnModel(
  prompts: readonly Prompt[],
  results: ResultFile,
  plan: ModelBatch,
  openDecoder: OpenDecoder,
): Promise<void> {
  return linkSignals([plan.signal], async (stop) => {
    const run = new ModelRun(plan, results, plan.total - prompts.length);
    const onProgress = plan.onProgress && run.hear;
    const opened = await openChosenModel(plan, { ...plan, onProgress, signal: stop.signal });
    const tokenizer = requireTokenizer(opened, opened.name);
    if (plan.chat) requireChatTemplate(tokenizer);
    const sequences = await encryptedSequences(opened, openDecoder);
    try {
      run.groups = await plan.countGroups(opened.folder.compiled?.digest);
      const members = await run.admit(prompts, sequences, tokenizer);
      const waiting = formGroups(members, Math.min(plan.batchSize, MAX_SEQUENCES)).values();
      const drive = async (): Promise<void> => {
        for (const group of waiting) await run.generate(group, sequences, tokenizer);
      };
      const drivers = Array.from({ length: Math.min(run.groups, members.length) }, drive);
      await Promise.all(drivers.map((driver) => driver.catch((error: unknown) => stop.abort(error))));
      stop.signal.throwIfAborted();
    } finally {
      await sequences.close();
    }
  });
}

/** A group is padded to its longest prompt, so prompts of like lengths go together. */
function formGroups(members: readonly Member[], size: number): Member[][] {
  const byPrefix = new Map<string, Member[][]>();
  for (const member of members.toSorted((a, b) => a.ids.length - b.ids.length)) {
    const groups = byPrefix.get(member.prefix.join()) ?? [[]];
    if (groups.at(-1)!.length === size) groups.push([]);
    groups.at(-1)!.push(member);
    byPrefix.set(member.prefix.join(), groups);
  }
  return [...byPrefix.values()].flat();
}

const hasCode = (error: unknown, codes: readonly ErrorCode[]): error is CiphermaxError =>
  error instanceof CiphermaxError && codes.includes(error.code);

class ModelRun {
  groups = 1;
  /** The steps that each running prompt has behind it. */
  private readonly steps = new Map<Member, number>();

  constructor(
    private readonly plan: ModelBatch,
    private readonly results: ResultFile,
    private finished: number,
  ) {}

  /** One step says little about a batch, so the batch's own progress takes its place. */
  readonly hear = (progress: Progress): void => {
    if (progress.status === 'model') this.report(this.groups > 1 ? 0 : progress.fraction);
    else this.plan.onProgress?.(progress);
  };

  /** A prompt that cannot run gets its error line now. */
  async admit(prompts: readonly Prompt[], sequences: Sequences, tokenizer: HostTokenizer): Promise<Member[]> {
    const members: Member[] = [];
    for (const { id, prompt: content } of prompts) {
      this.plan.signal?.throwIfAborted();
      try {
        const prompt = asChat(content!, this.plan.chat);
        const ids = encodePrompt(tokenizer, prompt);
        sequences.check(ids.length, this.plan.maxNewTokens);
        members.push({ id, prompt, ids, prefix: sequences.prefixOf(ids) });
      } catch (error) {
        if (!hasCode(error, ['BAD_ARGUMENT', 'TOO_LARGE'])) throw error;
        await this.write({ id, error: error.message });
      }
    }
    return members;
  }

  /** One overflow ruins the ciphertexts of a whole group, so its unfinished prompts start again in two halves. */
  async generate(members: readonly Member[], sequences: Sequences, tokenizer: HostTokenizer): Promise<void> {
    for (const member of members) this.steps.set(member, 0);
    try {
      await generateTogether(sequences, {
        prefix: members[0].prefix,
        prompts: members.map(({ ids }) => ids),
        config: { max_new_tokens: this.plan.maxNewTokens, do_sample: false, num_beams: 1 },
        onStep: (index) => this.steps.set(members[index], this.steps.get(members[index])! + 1),
        onEnd: (index, tokens) => {
          const { id, prompt, ids } = members[index];
          this.steps.delete(members[index]);
          if (typeof prompt !== 'string') return this.write({ id, text: decodeReply(tokenizer, ids, tokens) });
          return this.write({ id, text: decodeContinuation(tokenizer, prompt, ids, tokens) });
        },
      });
    } catch (error) {
      const left = members.filter((member) => this.steps.delete(member));
      if (!hasCode(error, members.length > 1 ? GROUP_FAULTS : PROMPT_FAULTS)) throw error;
      // A worker cannot see a value leave its range, so only our own alarm may say so.
      if (error.code === 'OUT_OF_RANGE' && workerMayHaveCaused(error)) throw error;
      if (members.length === 1) return this.write({ id: members[0].id, error: error.message });
      warn(`A group of prompts failed with ${error.code}, and runs again in smaller groups.`, this.plan.onProgress);
      const middle = Math.ceil(left.length / 2);
      for (const half of [left.slice(0, middle), left.slice(middle)])
        if (half.length > 0) await this.generate(half, sequences, tokenizer);
    }
  }

  private async write(result: Result): Promise<void> {
    await this.results.write(result);
    this.finished++;
    this.report(0);
  }

  /** `within` is the part of the current step that is done. */
  private report(within: number): void {
    const { total, maxNewTokens, onProgress } = this.plan;
    const { finished } = this;
    const begun = [...this.steps.values()].reduce((sum, steps) => sum + steps + within, 0) / maxNewTokens;
    onProgress?.({ status: 'batch', finished, total, fraction: Math.min(1, (finished + begun) / total) });
  }
}
