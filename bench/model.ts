// A prompt and further tokens through a whole encrypted model, with the float model's logits as the measure.
import { paramsNamed } from '../he/params.js';
import { isIdle } from '../he/ring/device-names.js';
import { isEncoder } from '../models/blocks/encoder.js';
import { countWeights } from '../models/files/outline.js';
import type { Decoder } from '../models/run/conversation.js';
import type { ModelFlags } from '../plugin/import-host.js';
import { tokenize } from '../plugin/host.js';
import { checkContext, type ModelOptions, openChosenModel } from '../plugin/tasks/open.js';
import { encryptedSequences, plainSequences, type SequenceStep } from '../plugin/tasks/sequences.js';
import { requireTokenizer } from '../plugin/tasks/tokenizer.js';
import { openEncryptedDecoder } from '../service.js';
import { badArgument } from '../support/errors.js';
import { formatBytes } from '../support/memory.js';
import { cacheFolder } from '../support/paths.js';
import { withTemporaryFolder } from '../support/temporary.js';
import type { Progress } from '../support/progress.js';
import { formatTable } from '../support/table-text.js';
import { heading, time } from './describe.js';
import { describeEncoder, type EncoderReport, measureEncoder } from './encoder.js';
import { keyFolderBytes, type Hardware, hardware, median } from './meter.js';

export interface ModelWorkload extends Pick<ModelFlags, 'model' | 'host'> {
  /** With the start token, if the model has one. */
  readonly promptTokens: number;
  readonly furtherTokens: number;
  /** About so many of the prompt's tokens are declared a public prefix, which reaches a late position quickly. */
  readonly publicTokens?: number;
  /** Of an encoder: how many prompts run together. */
  readonly texts?: number;
}

export interface CardTraffic {
  readonly launches: number;
  readonly replayedLaunches: number;
  /** With the descriptions of the launches. */
  readonly bytesTo: number;
  readonly bytesFrom: number;
}

export interface StepMeasurement {
  /** The length of the sequence after the step. */
  readonly tokens: number;
  /** By the clock, without the time spent on making keys. */
  readonly seconds: number;
  readonly stageSeconds: Readonly<Record<string, number>>;
  readonly bootstraps: number;
  /** Absent on the idle device, which computes nothing. */
  readonly worstLogitError?: number;
  readonly sameToken?: boolean;
  /** Only from a GPU. */
  readonly card?: CardTraffic;
  readonly residentBytes: number;
}

export interface ModelReport {
  readonly model: string;
  readonly layers: number;
  readonly weights: number;
  readonly params: string;
  readonly hardware: Hardware;
  /** How many of the prompt's tokens ran in the clear. */
  readonly publicTokens: number;
  readonly prompt: StepMeasurement;
  readonly further: readonly StepMeasurement[];
  /** The median of the further tokens. */
  readonly tokenSeconds: number;
  readonly keyBytes: number;
  readonly keySeconds: number;
  readonly peakResidentBytes: number;
}

/** Unlike any of the calibration text. */
const TEXT =
  'One morning a small girl found a key under the old tree. She did not know what it could open, so she asked her ' +
  'friend the dog. They walked to the pond, to the barn and to the big blue door at the end of the garden. ';

/** Without a key folder it makes all keys afresh, in one that it removes. */
export async function benchModel(options: ModelOptions, workload: ModelWorkload): Promise<ModelReport | EncoderReport> {
  if (options.keys !== undefined) return measure({ ...options, keys: options.keys }, workload);
  return withTemporaryFolder(cacheFolder(), (keys) => measure({ ...options, keys }, workload));
}

async function measure(
  options: ModelOptions & { keys: string },
  workload: ModelWorkload,
): Promise<ModelReport | EncoderReport> {
  const { promptTokens, furtherTokens, publicTokens, texts } = workload;
  let keySeconds = 0;
  let keysSince: number | undefined;
  const onProgress = (progress: Progress): void => {
    const now = performance.now();
    keySeconds += (now - (keysSince ?? now)) / 1000;
    keysSince = progress.status === 'keys' && progress.fraction < 1 ? now : undefined;
    options.onProgress?.(progress);
  };
  const chosen = await openChosenModel(workload, { ...options, onProgress });
  if (isEncoder(chosen.folder.config)) {
    if (publicTokens) throw badArgument('--public-tokens', 'left out for an encoder', publicTokens);
    const work = { text: TEXT, tokens: promptTokens, texts: texts ?? 1 };
    return measureEncoder(chosen, work, options.keys, () => keySeconds);
  }
  if (texts) throw badArgument('--texts', 'left out for a decoder', texts);
  checkContext(chosen, promptTokens, furtherTokens);
  // No tokenizer makes fewer than 16 tokens of the text.
  const text = TEXT.repeat(Math.ceil(promptTokens / 16));
  const tokenizer = requireTokenizer(chosen, chosen.name);
  const prompt = tokenize(tokenizer, text).slice(0, promptTokens);
  const prefix = publicTokens
    ? tokenizer.decode(prompt.slice(0, publicTokens), { skip_special_tokens: true })
    : undefined;
  const opened = { ...chosen, options: { ...chosen.options, prefix } };
  const plain = plainSequences(opened, 'the benchmark');
  let decoder: Decoder | undefined;
  const encrypted = await encryptedSequences(opened, async (...given) => {
    decoder = await openEncryptedDecoder(...given);
    return decoder;
  });

  const steps: StepMeasurement[] = [];
  try {
    encrypted.check(promptTokens, furtherTokens);
    let actual: SequenceStep | undefined;
    let expected: SequenceStep | undefined;
    while (steps.length <= furtherTokens) {
      // Both follow the plain model's choice, so that every step compares the same text.
      const last = expected ?? actual;
      const tokens = last ? [argmax(last.logits)] : prompt;
      if (!isIdle(options.device)) expected = await plain.advance(tokens, expected?.conversation);
      const before = { ...encrypted.encryption.stats, card: { ...decoder?.stats.card }, keySeconds };
      const start = performance.now();
      actual = await encrypted.advance(tokens, actual?.conversation);
      const { bootstraps, seconds } = encrypted.encryption.stats;
      const stages = Object.entries(seconds).map(([stage, total]) => [stage, total - (before.seconds[stage] ?? 0)]);
      steps.push({
        tokens: promptTokens + steps.length,
        seconds: (performance.now() - start) / 1000 - (keySeconds - before.keySeconds),
        stageSeconds: Object.fromEntries(stages),
        bootstraps: bootstraps - before.bootstraps,
        ...(expected && accuracyOf(actual.logits, expected.logits)),
        card: trafficSince(before.card, decoder!.stats.card),
        residentBytes: process.memoryUsage.rss(),
      });
    }
  } finally {
    await Promise.all([encrypted.close(), plain.close()]);
  }
  const { config } = opened.folder;
  const [first, ...further] = steps;
  return {
    ...{ model: opened.name, layers: config.layers, weights: countWeights(config) },
    ...{ params: paramsNamed(options.params).name, hardware: hardware() },
    ...{ publicTokens: plain.prefixOf(prompt).length, prompt: first, further },
    tokenSeconds: median(further.map(({ seconds }) => seconds)),
    ...{ keyBytes: keyFolderBytes(options.keys), keySeconds },
    peakResidentBytes: 1024 * process.resourceUsage().maxRSS,
  };
}

function accuracyOf(
  actual: Float32Array,
  expected: Float32Array,
): Pick<StepMeasurement, 'worstLogitError' | 'sameToken'> {
  return {
    worstLogitError: actual.reduce((worst, logit, i) => Math.max(worst, Math.abs(logit - expected[i])), 0),
    sameToken: argmax(actual) === argmax(expected),
  };
}

function trafficSince(before: Record<string, number>, now: Record<string, number>): CardTraffic | undefined {
  if (now.launches === undefined) return undefined;
  const added = (name: string): number => now[name] - (before[name] ?? 0);
  return {
    launches: added('launches'),
    replayedLaunches: added('replayedLaunches'),
    bytesTo: added('bytesToDevice') + added('argumentBytes'),
    bytesFrom: added('bytesToHost'),
  };
}

function describeAccuracy(steps: readonly StepMeasurement[]): string {
  if (steps[0].worstLogitError === undefined) return 'no result was checked: the idle device computes nothing';
  const worst = Math.max(...steps.map(({ worstLogitError }) => worstLogitError!));
  const same = steps.filter(({ sameToken }) => sameToken).length;
  return `worst logit error ${worst.toPrecision(2)}; the plain model's token in ${same} of ${steps.length} steps`;
}

/** Step by step, since the first token of a form is recorded, and the next ones are replayed. */
function describeTraffic(steps: readonly StepMeasurement[]): string[] {
  const rows = steps.flatMap(({ tokens, seconds, card }, i) => {
    if (!card) return [];
    const counts = [card.launches, card.replayedLaunches].map(String);
    return [
      [
        i === 0 ? 'prompt' : `token ${tokens}`,
        time(seconds),
        ...counts,
        ...[card.bytesTo, card.bytesFrom].map(formatBytes),
      ],
    ];
  });
  return rows.length > 0
    ? [formatTable([['', 'time', 'launches', 'replayed', 'to the card', 'from it'], ...rows])]
    : [];
}

function argmax(values: Float32Array): number {
  return values.reduce((best, value, i) => (value > values[best] ? i : best), 0);
}

export function describeModel(report: ModelReport | EncoderReport): string {
  if ('texts' in report) return describeEncoder(report);
  const { prompt, further, keyBytes, keySeconds } = report;
  const row = (name: string, value: (step: StepMeasurement) => number, format: (n: number) => string): string[] => [
    name,
    format(value(prompt)),
    format(median(further.map(value))),
  ];
  const all = [prompt, ...further];
  const stages = new Set(all.flatMap(({ stageSeconds }) => Object.keys(stageSeconds)));
  const resident = [prompt, all.at(-1)!].map(({ residentBytes }) => formatBytes(residentBytes));
  return [
    heading(`${report.model}, ${report.layers} layers, wholly encrypted,`, report.params, report.hardware),
    formatTable([
      ['', `prompt of ${prompt.tokens} (${report.publicTokens} public)`, `further token (median of ${further.length})`],
      row('time', ({ seconds }) => seconds, time),
      ...[...stages].map((stage) => row(`  ${stage}`, ({ stageSeconds }) => stageSeconds[stage] ?? 0, time)),
      row('bootstraps', ({ bootstraps }) => bootstraps, String),
    ]),
    ...describeTraffic(all),
    formatTable([
      ['accuracy', describeAccuracy(all)],
      ['keys', `${keySeconds > 0 ? `made in ${time(keySeconds)}` : 'made before'}, ${formatBytes(keyBytes)}`],
      ['this process', `${resident[0]} after the prompt, ${resident[1]} at the end`],
      ['', `${formatBytes(report.peakResidentBytes)} resident at most`],
    ]),
  ].join('\n');
}
