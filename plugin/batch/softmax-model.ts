// A batch with only its softmaxes encrypted. The places of a group advance in lockstep, so that each of their softmaxes
// is one request, and a place whose prompt ends takes the next.
import { AsyncLocalStorage } from 'node:async_hooks';
import { RequestPool } from '../../attention/service/request-pool.js';
import type { SoftmaxOptions, SoftmaxRequest, SoftmaxResult, SoftmaxService } from '../../attention/service/service.js';
import { badArgument, type CiphermaxError } from '../../support/errors.js';
import type { ModelFlags } from '../import-host.js';
import { chooseModel } from '../softmax/choose-model.js';
import { contextLength, generateIds, type HostTokenizer, vocabularyOf } from '../host.js';
import { checkGenerationLength, countCalls } from '../softmax/generation-length.js';
import { encryptModel, type SplitModel } from '../softmax/load.js';
import { checkOptions, type PluginOptions, type SoftmaxSettings } from '../softmax/options.js';
import { checkTokens } from '../vocabulary.js';
import { continued, greedy, memberOf } from './continuation.js';
import { failureInTheClear, isPromptFault } from './faults.js';
import { Lockstep } from './lockstep.js';
import { digestModel } from './model.js';
import type { BatchEngine, BatchModel, Group, GroupRun, LineAnswer, Member } from './model.js';
import type { UsablePrompt } from './prompt.js';

export interface SoftmaxModelPlan extends SoftmaxOptions, PluginOptions, ModelFlags {
  readonly maxNewTokens: number;
  readonly chat: boolean;
  readonly hasChats: boolean;
}

export async function openSoftmaxModel(
  plan: SoftmaxModelPlan,
  open: (options: SoftmaxOptions) => Promise<SoftmaxService>,
  stop: AbortController,
): Promise<BatchModel> {
  const settings = checkOptions(plan);
  const { name, folder, tokenizer, generates, loadChatTemplate, loadSplit } = await chooseModel(plan);
  if (!generates) throw badArgument('the model', 'one that generates text', name);
  if (plan.hasChats) await loadChatTemplate();
  const split = await loadSplit();
  const hashes = await Promise.all([...split.sessions.values()].map((hooked) => hooked.split.hashes(stop.signal)));
  return {
    name,
    tokenizer,
    digest: await digestModel(folder, hashes.flat(), stop.signal),
    async start() {
      const engine = new SoftmaxEngine(split, tokenizer, plan, stop);
      // Each group merges its own requests, and a timed wait on top would join groups that are meant for other workers.
      await engine.connect(() => open({ ...plan, mergeWait: 0 }), settings);
      return engine;
    },
    close: () => split.model.dispose(),
  };
}

/** One member's generation. */
interface Turn {
  readonly lockstep: Lockstep<SoftmaxRequest, SoftmaxResult>;
  readonly onStep: () => void;
  /** For the first score that left its range. */
  refusal?: CiphermaxError;
}

class SoftmaxEngine implements BatchEngine {
  readonly failsTogether = false;
  readonly stepsEach: number;
  private readonly turn = new AsyncLocalStorage<Turn>();
  private service?: SoftmaxService;

  constructor(
    private readonly split: SplitModel,
    private readonly tokenizer: HostTokenizer,
    private readonly plan: SoftmaxModelPlan,
    private readonly stop: AbortController,
  ) {
    this.stepsEach = countCalls(split, plan.maxNewTokens);
  }

  /** Gives the model a service that sends each call to the group of the member that makes it. */
  async connect(open: () => Promise<SoftmaxService>, settings: SoftmaxSettings): Promise<void> {
    const openForModel = async (): Promise<SoftmaxService> => {
      const service = await open();
      this.service = service;
      return { simulated: service.simulated, run: (request) => this.softmax(request), close: () => service.close() };
    };
    // A member that dropped out on the spot would show the worker which prompt left a range, and in which layer.
    const deferRefusal = (error: CiphermaxError): void => {
      this.turn.getStore()!.refusal ??= error;
    };
    await encryptModel(this.split, async () => this.tokenizer, openForModel, { ...settings, deferRefusal });
  }

  admit(prompt: UsablePrompt): Member {
    const { split, tokenizer, plan } = this;
    const member = memberOf(tokenizer, prompt, plan.chat);
    checkGenerationLength(
      member.ids.length,
      member.maxNewTokens ?? plan.maxNewTokens,
      contextLength(split.model, tokenizer),
      split,
    );
    checkTokens(member.ids, vocabularyOf(split.model));
    return member;
  }

  /** Groups of even sizes, whose places all draw on one list. */
  formGroups(members: readonly Member[], size: number, atOnce: number): Group[] {
    const places = Math.min(members.length, size * atOnce);
    const count = Math.ceil(places / size);
    const waiting = members.values();
    return Array.from({ length: count }, (_, index) => Array(Math.ceil((places - index) / count)).fill(waiting));
  }

  begin(group: Group): GroupRun {
    const lockstep = new Lockstep(new RequestPool(this.service!), group.length);
    return {
      answer: (member, _place, onStep) => this.generate(member, { lockstep, onStep }),
      leave: () => lockstep.leave(),
    };
  }

  private async generate(member: Member, turn: Turn): Promise<LineAnswer> {
    const { host, model } = this.split;
    const generating = this.turn.run(
      turn,
      generateIds,
      host,
      model,
      member.ids,
      greedy(member.maxNewTokens ?? this.plan.maxNewTokens),
    );
    const tokens = await generating.catch((error: unknown) => {
      // A failure of the service has stopped the batch already.
      throw failureInTheClear(error);
    });
    if (turn.refusal) throw turn.refusal;
    if (model.config.is_encoder_decoder) return { text: this.tokenizer.decode(tokens, { skip_special_tokens: true }) };
    return continued(this.tokenizer, member, tokens);
  }

  private async softmax(request: SoftmaxRequest): Promise<SoftmaxResult> {
    const { lockstep, onStep } = this.turn.getStore()!;
    try {
      const result = await lockstep.run({ ...request, signal: this.stop.signal });
      onStep();
      return result;
    } catch (error) {
      if (!isPromptFault(error)) this.stop.abort(error);
      throw error;
    }
  }
}
