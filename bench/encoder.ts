// Texts of one length through a whole encrypted encoder, with the float model's answers as the measure.
import { paramsNamed } from '../he/params.js';
import { isIdle } from '../he/ring/device-names.js';
import { countWeights } from '../models/files/outline.js';
import { checkLength, usualOutput } from '../models/run/encoder/encoder.js';
import { agreementOf, type Agreement } from '../models/run/encoder/agreement.js';
import { plainEncoder } from '../models/run/encoder/plain.js';
import { type OpenedModel, requireWeights, withRanges } from '../plugin/tasks/open.js';
import { requireTokenizer } from '../plugin/tasks/tokenizer.js';
import { openEncryptedEncoder } from '../service.js';
import { formatBytes } from '../support/memory.js';
import { formatTable } from '../support/table-text.js';
import { heading, time } from './describe.js';
import { keyFolderBytes, type Hardware, hardware } from './meter.js';

export interface EncoderWorkload {
  /** Each text is a stretch of this one, which repeats. */
  readonly text: string;
  /** With the special tokens. */
  readonly tokens: number;
  readonly texts: number;
}

export interface EncoderReport extends Omit<EncoderWorkload, 'text'> {
  readonly model: string;
  readonly layers: number;
  readonly weights: number;
  readonly params: string;
  readonly hardware: Hardware;
  /** Of all the texts, by the clock, without the time spent on making keys. */
  readonly seconds: number;
  readonly stageSeconds: Readonly<Record<string, number>>;
  readonly bootstraps: number;
  /** Absent on the idle device, which computes nothing. */
  readonly agreement?: Agreement;
  readonly keyBytes: number;
  readonly keySeconds: number;
  readonly peakResidentBytes: number;
}

/** `keySeconds` tells the time that has gone into making keys so far. */
export async function measureEncoder(
  opened: OpenedModel,
  { text, tokens, texts: count }: EncoderWorkload,
  keys: string,
  keySeconds: () => number,
): Promise<EncoderReport> {
  const { name, codec, options } = opened;
  const { config, weights } = requireWeights(opened, 'the benchmark');
  requireTokenizer(opened, name);
  checkLength(opened.context, tokens);
  const ids = codec.encode(text);
  const length = Math.max(0, tokens - codec.frame([]).ids.length);
  const texts = Array.from({ length: count }, (_, start) =>
    codec.frame(Array.from({ length }, (_, i) => ids[(start + i) % ids.length])),
  );
  const output = usualOutput(config);
  const { client, served } = await withRanges(opened);
  const encoder = await openEncryptedEncoder(client, served, options);
  const start = performance.now();
  const actual = await encoder.encode(texts, output).finally(() => encoder.close());
  const seconds = (performance.now() - start) / 1000 - keySeconds();
  const peakResidentBytes = 1024 * process.resourceUsage().maxRSS;
  const expected = isIdle(options.device)
    ? undefined
    : await plainEncoder(config, weights).encode(texts, output, options);
  return {
    ...{ model: name, layers: config.layers, weights: countWeights(config), tokens: texts[0].ids.length, texts: count },
    ...{ params: paramsNamed(options.params).name, hardware: hardware() },
    ...{ seconds, stageSeconds: encoder.stats.seconds, bootstraps: encoder.stats.bootstraps },
    agreement: expected && agreementOf(actual, expected),
    ...{ keyBytes: keyFolderBytes(keys), keySeconds: keySeconds(), peakResidentBytes },
  };
}

export function describeEncoder(report: EncoderReport): string {
  const { texts, seconds, agreement, keySeconds } = report;
  const accuracy = agreement
    ? `worst error ${agreement.worst.toPrecision(2)}; least cosine ${agreement.cosine.toFixed(6)}`
    : 'no result was checked: the idle device computes nothing';
  return [
    heading(`${report.model}, ${report.layers} layers, wholly encrypted,`, report.params, report.hardware),
    formatTable([
      ['texts', `${texts} of ${report.tokens} tokens`],
      ['time', texts > 1 ? `${time(seconds)}, or ${time(seconds / texts)} a text` : time(seconds)],
      ...Object.entries(report.stageSeconds).map(([stage, spent]) => [`  ${stage}`, time(spent)]),
      ['bootstraps', String(report.bootstraps)],
      ['accuracy', accuracy],
      ['keys', `${keySeconds > 0 ? `made in ${time(keySeconds)}` : 'made before'}, ${formatBytes(report.keyBytes)}`],
      ['this process', `${formatBytes(report.peakResidentBytes)} resident at most`],
    ]),
  ].join('\n');
}
