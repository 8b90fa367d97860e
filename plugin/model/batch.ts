// The prompts of a batch on a wholly encrypted model, one conversation each.
import { CiphermaxError, type ErrorCode } from '../../support/errors.js';
import type { Progress } from '../../support/progress.js';
import { linkSignals } from '../../support/signals.js';
import type { Prompt } from '../batch/prompt.js';
import type { ResultFile } from '../batch/results.js';
import { asChat, decodeContinuation, decodeReply, encodePrompt, type PromptContent } from '../chat.js';
import { requireChatTemplate } from '../chat.js';
import type { ModelFlags } from '../choose-model.js';
import { generateIds } from '../host.js';
import { hostModel } from './host-model.js';
import { type ModelOptions, openChosenModel } from './open.js';
import { encryptedSequences, type OpenLlama, type Sequences } from './sequences.js';
import { requireTokenizer } from './tokenizer.js';

/** What a prompt can cause by itself. Any other failure would hit them all, and stops the batch. */
const PROMPT_FAULTS: readonly ErrorCode[] = ['OUT_OF_RANGE', 'TOO_LARGE'];

export interface ModelBatch extends ModelOptions, Pick<ModelFlags, 'model' | 'host'> {
  readonly chat: boolean;
  readonly maxNewTokens: number;
  /** How many prompts run at once. */
  readonly groups: number;
  /** All prompts of the batch, with those that have their line already. */
  readonly total: number;
}

export function generateOnModel(
  prompts: readonly Prompt[],
  results: ResultFile,
  plan: ModelBatch,
  openLlama: OpenLlama,
): Promise<void> {
  return linkSignals([plan.signal], async (stop) => {
    const { chat, maxNewTokens, groups, total } = plan;
    let finished = total - prompts.length;
    /** Of each prompt that is running. */
    const runs = new Set<{ steps: number }>();
    const report = (within = 0): void => {
      const begun = [...runs].reduce((sum, { steps }) => sum + steps, within) / maxNewTokens;
      plan.onProgress?.({ status: 'batch', finished, total, fraction: Math.min(1, (finished + begun) / total) });
    };
    // One step says little about a batch, so the batch's own progress takes its place.
    const onProgress = (progress: Progress): void =>
      progress.status === 'model' ? report(groups > 1 ? 0 : progress.fraction) : plan.onProgress?.(progress);

    const opened = await openChosenModel(plan, {
      ...plan,
      onProgress: plan.onProgress && onProgress,
      signal: stop.signal,
    });
    const tokenizer = requireTokenizer(opened, opened.name);
    if (chat) requireChatTemplate(tokenizer);
    const sequences = await encryptedSequences(opened, openLlama);

    async function generate(prompt: PromptContent): Promise<{ text: string } | { error: string }> {
      const run = { steps: 0 };
      const advance: Sequences['advance'] = (...args) => sequences.advance(...args).finally(() => run.steps++);
      let ids: number[] | undefined;
      runs.add(run);
      try {
        ids = encodePrompt(tokenizer, prompt);
        const config = { max_new_tokens: maxNewTokens, do_sample: false, num_beams: 1 };
        const tokens = await generateIds(opened.host, hostModel({ ...sequences, advance }), ids, config);
        if (typeof prompt !== 'string') return { text: decodeReply(tokenizer, ids, tokens) };
        return { text: decodeContinuation(tokenizer, prompt, ids, tokens) };
      } catch (error) {
        stop.signal.throwIfAborted();
        if (error instanceof CiphermaxError && (!ids || PROMPT_FAULTS.includes(error.code)))
          return { error: error.message };
        throw error;
      } finally {
        runs.delete(run);
      }
    }

    const waiting = prompts.values();
    async function drive(): Promise<void> {
      for (const { id, prompt } of waiting) {
        await results.write({ id, ...(await generate(asChat(prompt!, chat))) });
        finished++;
        report();
      }
    }
    const drivers = Array.from({ length: Math.min(groups, prompts.length) }, drive);
    await Promise.all(drivers.map((driver) => driver.catch((error: unknown) => stop.abort(error))));
    await sequences.close();
    stop.signal.throwIfAborted();
  });
}
