import { join } from 'node:path';
import { type Command, Option } from 'commander';
import { type Params, paramsNamed } from '../../he/params.js';
import { isEncoder } from '../../models/blocks/encoder.js';
import { builtInTexts, sampleTexts } from '../../models/compile/encoder-text.js';
import { measureEncoderError } from '../../models/run/encoder/agreement.js';
import { builtInSequences, sampleSequences } from '../../models/compile/calibration-text.js';
import { checkCompileOutput, writeHalves } from '../../models/files/folders-write.js';
import { type CostPrediction, predictCost, predictText } from '../../models/compile/predict.js';
import { cachedRanges } from '../../models/compile/ranges-cache.js';
import type { ModelConfig } from '../../models/files/config.js';
import type { ModelRanges } from '../../models/files/ranges.js';
import type { Checkpoint } from '../../models/files/weights.js';
import type { EncoderText } from '../../models/run/encoder/encoder.js';
import { type LogitError, measureLogitError } from '../../models/run/logit-error.js';
import { HOST_PACKAGES, type ModelFlags } from '../../plugin/import-host.js';
import { openChosenModel, type OpenedModel, requireWeights } from '../../plugin/tasks/open.js';
import { requireTokenizer } from '../../plugin/tasks/tokenizer.js';
import { formatBytes } from '../../support/memory.js';
import { writeOutput } from '../../support/output-file.js';
import type { Listeners } from '../../support/progress.js';
import { formatTable } from '../../support/table-text.js';
import { readSample } from '../../support/text-file.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions } from '../options.js';
import { contextOption } from '../whole-model.js';

interface Flags extends Pick<ModelFlags, 'model' | 'host'> {
  readonly out: string;
  readonly builtIn?: boolean;
  readonly context?: number;
  readonly params?: string;
  readonly json?: boolean;
}

interface Prediction extends CostPrediction {
  /** The length of the sequence that the token ends, or of an encoder's text. */
  readonly tokens: number;
}

interface Report {
  readonly model: string;
  readonly kind: 'decoder' | 'encoder';
  readonly digest: string;
  readonly client: string;
  readonly server: string;
  readonly context: number;
  readonly params: string;
  readonly logitError: LogitError;
  readonly predicted: readonly Prediction[];
}

/** The cost of a token grows with the sequence, so it is given for a short one and for a long one. */
const PREDICTED_LENGTHS = { decoder: [32, 512], encoder: [16, 128, 512] };

const WORDS = {
  decoder: { unit: 'token', results: 'logits', keys: 'A prompt needs some more keys.' },
  encoder: { unit: 'text', results: 'results', keys: 'Each size of a batch needs some more keys.' },
};

/** What differs between compiling a decoder and an encoder. */
interface Calibration<Sample> {
  sample(config: ModelConfig, codec: OpenedModel['codec'], text: string, context: number): Sample[];
  builtIn(config: ModelConfig, codec: OpenedModel['codec'], context: number): Sample[];
  readonly predict: typeof predictCost;
  measure(
    params: Params,
    checkpoint: Checkpoint,
    compiled: { ranges: ModelRanges; context: number },
    samples: Sample[],
    listeners: Listeners,
  ): Promise<LogitError>;
}

type Calibrated = Pick<Report, 'predicted' | 'logitError'> & { readonly ranges: ModelRanges };

const DECODER: Calibration<number[]> = {
  sample: sampleSequences,
  builtIn: builtInSequences,
  predict: predictCost,
  measure: measureLogitError,
};
const ENCODER: Calibration<EncoderText> = {
  sample: sampleTexts,
  builtIn: builtInTexts,
  predict: predictText,
  measure: measureEncoderError,
};

export function registerCompile(program: Command, context: CommandContext): void {
  const command = addCommand(
    program,
    'compile',
    'split a model into a client half and a server half, with its ranges',
    [
      'compile --model HuggingFaceTB/SmolLM2-135M-Instruct --out smol',
      'compile samples.txt --built-in --model ./my-model --out compiled',
    ],
  )
    .argument('[text-file]', 'text that may be public, with a blank line between samples (default: built-in text)')
    .option('--model <id|dir>', 'a Hugging Face model id or a local folder (default: the embedded demo model)')
    .requiredOption('--out <dir>', 'where the folders client and server go')
    .option('--built-in', 'cover the built-in text as well as the file, for wider and safer ranges')
    .addOption(
      contextOption('the most tokens of a text, or a prompt and its continuation (default: all that the model takes)'),
    )
    .addOption(new Option('--host <name>', 'the transformers.js package to use').choices(Object.keys(HOST_PACKAGES)))
    .option('--json', 'print JSON');
  addSharedOptions(command, ['params']).action(async (file: string | undefined, flags: Flags) => {
    const report = await runCompile(file, flags, context);
    context.progress.clear();
    await writeOutput(undefined, [flags.json ? `${JSON.stringify(report)}\n` : describe(report)], context.signal);
  });
}

async function runCompile(
  file: string | undefined,
  flags: Flags,
  { progress, signal }: CommandContext,
): Promise<Report> {
  await checkCompileOutput(flags.out);
  const text = file === undefined ? undefined : await readSample(file, signal);
  const listeners = { onProgress: progress.report, signal };
  const opened = await openChosenModel(flags, { ...listeners, context: flags.context });
  const { name, codec, context } = opened;
  const checkpoint = requireWeights(opened, 'compile');
  if (text !== undefined) requireTokenizer(opened, name);

  const { config } = checkpoint;
  const params = paramsNamed(flags.params);
  const kind = isEncoder(config) ? 'encoder' : 'decoder';
  const calibrate = async <Sample extends readonly number[] | EncoderText>(
    way: Calibration<Sample>,
  ): Promise<Calibrated> => {
    const samples = [
      ...(text === undefined ? [] : way.sample(config, codec, text, context)),
      ...(text === undefined || flags.builtIn ? way.builtIn(config, codec, context) : []),
    ];
    const { ranges } = await cachedRanges(checkpoint, samples, { ...listeners, context });
    const lengths = new Set(PREDICTED_LENGTHS[kind].map((tokens) => Math.min(tokens, context)));
    const predicted = [...lengths].map((tokens) => ({ tokens, ...way.predict(params, { config, ranges }, tokens) }));
    return {
      ranges,
      predicted,
      logitError: await way.measure(params, checkpoint, { ranges, context }, samples, listeners),
    };
  };
  const { ranges, predicted, logitError } = await (kind === 'encoder' ? calibrate(ENCODER) : calibrate(DECODER));
  const digest = await writeHalves(flags.out, { checkpoint, ranges, context }, signal);
  const client = join(flags.out, 'client');
  const server = join(flags.out, 'server');
  return { model: name, kind, digest, client, server, context, params: params.name, logitError, predicted };
}

function describe({ model, kind, digest, client, server, context, params, logitError, predicted }: Report): string {
  const { unit, results, keys } = WORDS[kind];
  const row = (name: string, cell: (prediction: Prediction) => string | number): (string | number)[] => [
    name,
    ...predicted.map(cell),
  ];
  return [
    `Compiled ${model} for a context of ${context} tokens.\n`,
    formatTable([
      ['client', client],
      ['server', server],
      ['digest', digest],
    ]),
    `In the simulator, the ${results} of ${logitError.tokens} tokens are at most ${logitError.worst.toPrecision(2)} off.\n`,
    `Predicted at ${params}, for one core with AVX-512 IFMA. ${keys}`,
    formatTable([
      row('sequence', ({ tokens }) => `${tokens} tokens`),
      row(`seconds a ${unit}`, ({ seconds }) => Number(seconds.toPrecision(2))),
      row(`bootstraps a ${unit}`, ({ bootstraps }) => bootstraps),
      row('keys', ({ keyBytes }) => formatBytes(keyBytes)),
      row('memory', ({ memoryBytes }) => formatBytes(memoryBytes)),
    ]),
  ].join('\n');
}
