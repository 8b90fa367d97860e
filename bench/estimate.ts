// What a whole request will cost, from dry runs of a few of its steps. It needs no weights, and encrypts nothing.
import { setImmediate as breathe } from 'node:timers/promises';
import { type Params, paramsNamed } from '../he/params.js';
import { packedSize } from '../he/ring/limbs.js';
import { costOfStages, type CostPrediction, planText } from '../models/compile/predict.js';
import { planStage, type StagePlan } from '../models/compile/stage-plan.js';
import { isEncoder } from '../models/blocks/encoder.js';
import { countWeights } from '../models/files/outline.js';
import { polynomialBytes } from '../models/remote/plan-checks.js';
import type { PublicModel } from '../models/run/conversation.js';
import { checkLength } from '../models/run/encoder/encoder.js';
import { secondsOf } from '../models/run/progress.js';
import { type DecoderStep, stepsFor } from '../models/run/steps.js';
import { checkContext, type OpenedModel, rangesOf } from '../plugin/tasks/open.js';
import { badArgument } from '../support/errors.js';
import { MERGED_ALARM } from '../tensor/circuit/merged-alarm.js';
import { type Hardware, hardware } from './meter.js';
import { measurePace } from './pace.js';

export interface RequestSize {
  /** With the start token, and with the public prefix. */
  readonly promptTokens: number;
  /** 0 for an encoder. */
  readonly newTokens: number;
}

export interface Estimate extends RequestSize {
  readonly model: string;
  readonly params: string;
  readonly hardware: Hardware;
  readonly publicTokens: number;
  /** On this machine's processor. The prompt gives the first new token, and `keys` are made only once. */
  readonly seconds: {
    readonly total: number;
    readonly keys: number;
    readonly prompt: number;
    readonly further: number;
  };
  readonly bootstraps: number;
  /** Of a client and its worker together. */
  readonly memoryBytes: number;
  readonly keyBytes: number;
  /** Between a user and a gateway, the keys aside. */
  readonly bytesSent: number;
  readonly bytesReceived: number;
}

/** Of a step other than the last, only so many layers are planned, and the others follow in proportion. */
const SAMPLED_LAYERS = 2;
/** Node, the host and the threads. */
const PROCESS_BYTES = 4e8;

const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

const MEASURES = {
  seconds: secondsOf,
  bootstraps: (stages: readonly StagePlan[]): number => sum(stages.map(({ bootstraps }) => bootstraps)),
};

/** A request's work, with its seconds on the core that `millisecondsOf` describes. */
interface Workload extends Pick<Estimate, 'publicTokens' | 'bootstraps' | 'bytesSent'> {
  readonly cost: Pick<CostPrediction, 'keyBytes' | 'memoryBytes'>;
  readonly promptSeconds: number;
  readonly furtherSeconds: number;
  /** As measured here. Further tokens share a plan. */
  readonly planSeconds: { readonly prompt: number; readonly further: number };
  /** What each call gives back beside its alarm. */
  readonly output: StagePlan['output'];
}

export async function estimateRequest(opened: OpenedModel, size: RequestSize): Promise<Estimate> {
  const { name, folder, options } = opened;
  const { config } = folder;
  const params = paramsNamed(options.params);
  const encodes = isEncoder(config);
  if (encodes !== (size.newTokens === 0))
    throw badArgument('--new-tokens', encodes ? 'left out for an encoder' : 'at least 1 for a decoder', size.newTokens);
  if (encodes) checkLength(opened.context, size.promptTokens);
  else checkContext(opened, size.promptTokens, size.newTokens);
  const model = { ...(await rangesOf(opened)), config, steep: options.server !== undefined };
  const work = encodes ? encoding(params, model, size) : await generating(params, model, size, opened);
  const { publicTokens, bootstraps, bytesSent, cost } = work;
  const { slowness, keyBytesPerSecond, freshBytesPerSecond } = measurePace(params, options);
  const { keyBytes } = cost;
  const memoryBytes = cost.memoryBytes + 4 * countWeights(config) + PROCESS_BYTES;
  const seconds = {
    keys: keyBytes / keyBytesPerSecond + keyBytes / freshBytesPerSecond,
    prompt: slowness * work.promptSeconds + work.planSeconds.prompt + (memoryBytes - keyBytes) / freshBytesPerSecond,
    further: slowness * work.furtherSeconds + work.planSeconds.further,
  };
  const alarmBytes = packedSize(params, { limbs: MERGED_ALARM.level + 1, special: 0 });
  return {
    ...{ model: name, params: params.name, hardware: hardware(), ...size, publicTokens, bootstraps },
    seconds: { total: sum(Object.values(seconds)), ...seconds },
    memoryBytes,
    keyBytes,
    bytesSent,
    bytesReceived: 2 * Math.max(1, size.newTokens) * (polynomialBytes(params, work.output) + alarmBytes),
  };
}

function encoding(params: Params, model: PublicModel, { promptTokens }: RequestSize): Workload {
  const start = performance.now();
  const stages = planText(params, model, promptTokens);
  const cost = costOfStages(params, model.config, stages, 0);
  const inputs = [stages[0].input, ...stages[0].others, ...stages.at(-1)!.others];
  return {
    ...{ cost, publicTokens: 0, bootstraps: cost.bootstraps, promptSeconds: cost.seconds, furtherSeconds: 0 },
    planSeconds: { prompt: (performance.now() - start) / 1000, further: 0 },
    bytesSent: sum(inputs.map((input) => polynomialBytes(params, input))),
    output: stages.at(-1)!.output,
  };
}

async function generating(
  params: Params,
  model: PublicModel,
  { promptTokens, newTokens }: RequestSize,
  { options, codec, start }: OpenedModel,
): Promise<Workload> {
  const { config } = model;
  const declared = [...start, ...codec.encode(options.prefix ?? '')];
  if (options.prefix && declared.length >= promptTokens)
    throw badArgument('--prompt-tokens', `more than the prefix's ${declared.length}`, promptTokens);
  const prefix = declared.slice(0, promptTokens - 1);

  const prompt = stepsFor(params, config, { rows: prefix.length }, [promptTokens - prefix.length]);
  const further = Array.from({ length: newTokens - 1 }, (_, i) => {
    return stepsFor(params, config, { rows: promptTokens + i, gaps: prompt[0].gaps }, [1])[0];
  });
  const steps = [...prompt, ...further];
  const plan = (step: DecoderStep, stages: number): Promise<StagePlan[]> =>
    planStep(params, model, prefix, step, stages, options.signal);
  const planStart = performance.now();
  const whole = await plan(steps.at(-1)!, config.layers + 1);
  const planSeconds = (performance.now() - planStart) / 1000;
  const layers = Math.min(SAMPLED_LAYERS, config.layers);
  const samples = new Map([[steps.at(-1)!, whole.slice(0, layers)]]);
  for (const step of [prompt, further].flatMap(samplesOf))
    if (!samples.has(step)) samples.set(step, await plan(step, layers));

  const stagesNear = (step: DecoderStep): StagePlan[] => samples.get(nearest([...samples.keys()], step))!;
  const totalOf = (part: readonly DecoderStep[], name: keyof typeof MEASURES): number => {
    const measure = MEASURES[name];
    const allOverSampled = measure(whole.slice(0, -1)) / (measure(whole.slice(0, layers)) || 1);
    const heads = part.filter(({ ending }) => ending.length > 0).length;
    return allOverSampled * sum(part.map((step) => measure(stagesNear(step)))) + heads * measure(whole.slice(-1));
  };
  return {
    cost: costOfStages(params, config, [...whole, ...samples.values()].flat(), promptTokens + newTokens),
    publicTokens: prefix.length,
    bootstraps: Math.round(totalOf(steps, 'bootstraps')),
    promptSeconds: totalOf(prompt, 'seconds'),
    furtherSeconds: totalOf(further, 'seconds'),
    planSeconds: { prompt: prompt.length * planSeconds, further: further.length > 0 ? planSeconds : 0 },
    bytesSent: sum(steps.map((step) => polynomialBytes(params, stagesNear(step)[0].input))),
    output: whole.at(-1)!.output,
  };
}

/** The ends, the middle, and the last but one, since a prompt's last step may be short. */
function samplesOf(steps: readonly DecoderStep[]): DecoderStep[] {
  return [0, steps.length >> 1, -2, -1].flatMap((index) => steps.at(index) ?? []);
}

/** Among those of as many tokens, if there are any. */
function nearest(samples: readonly DecoderStep[], { past, tokens }: DecoderStep): DecoderStep {
  const byTokens = (step: DecoderStep): number => Math.abs(step.tokens - tokens);
  return samples.toSorted((a, b) => byTokens(a) - byTokens(b) || Math.abs(a.past - past) - Math.abs(b.past - past))[0];
}

async function planStep(
  params: Params,
  model: PublicModel,
  prefix: readonly number[],
  { past, tokens, gaps }: DecoderStep,
  count: number,
  signal?: AbortSignal,
): Promise<StagePlan[]> {
  const step = {
    model: model.digest,
    steep: model.steep,
    prefix: past === prefix.length ? prefix : [],
    past,
    tokens,
    gaps,
  };
  const stages: StagePlan[] = [];
  while (stages.length < count) {
    await breathe();
    signal?.throwIfAborted();
    stages.push(planStage(params, model, step, stages.length, stages.at(-1)?.output));
  }
  return stages;
}
