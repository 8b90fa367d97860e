import { type Command, Option } from 'commander';
import { badArgument } from '../../support/errors.js';
import { describeKernels, describeLlama128, describePaper } from '../../bench/describe.js';
import { benchKernels } from '../../bench/kernels.js';
import { ALL_LAYERS, benchLlama128 } from '../../bench/llama128.js';
import { benchModel, describeModel, type ModelWorkload } from '../../bench/model.js';
import { recordModel } from '../../bench/model-scores.js';
import { benchPaper, CIPHERTEXT_COUNTS } from '../../bench/paper.js';
import { BOOTSTRAP_PEERS, LAYER_PEERS, type BootstrapPeer, type LayerPeer } from '../../bench/peers.js';
import { plotPaper } from '../../bench/plot.js';
import { registerCard } from './bench-card.js';
import { addCommand, type CommandContext } from '../command.js';
import type { ModelFlags } from '../../plugin/import-host.js';
import { chooseModel } from '../../plugin/softmax/choose-model.js';
import { addModelOptions, pluginSettings } from '../model-flags.js';
import { addSharedOptions, benchDeviceOption, integerParser, softmaxOptions, type SharedFlags } from '../options.js';
import { checkOutput, writeOutput } from '../../support/output-file.js';

interface Flags extends SharedFlags {
  readonly json?: boolean;
}

export function registerBench(program: Command, context: CommandContext): void {
  const bench = addCommand(program, 'bench', 'measure speed and accuracy on real ciphertexts', [
    'bench llama128 --layers 3 --threads 1',
    'bench model --prompt-tokens 32 --further-tokens 3',
    'bench paper --plot paper.svg',
    'bench kernels',
    'bench card --out card.jsonl',
  ]);
  for (const register of [registerLlama128, registerModel, registerPaper, registerKernels, registerCard])
    register(bench, context).option('--json', 'print JSON');
}

function print<Report>(
  report: Report,
  describe: (report: Report) => string,
  flags: Flags,
  context: CommandContext,
): Promise<void> {
  context.progress.clear();
  return writeOutput(undefined, [flags.json ? `${JSON.stringify(report)}\n` : describe(report)]);
}

function registerLlama128(bench: Command, context: CommandContext): Command {
  const command = bench
    .command('llama128')
    .description(`${ALL_LAYERS} layers of 4096 × 128, then a vocabulary of 32768`);
  const peer = new Option('--peer <name>', 'also run a layer with another library, on one thread').choices(LAYER_PEERS);
  addModelOptions(command, 'take the scores of this model on 128 tokens')
    .option('--layers <n>', 'stop after this many layers', integerParser('--layers', 1))
    .option('--causal', 'apply the causal mask')
    .addOption(peer.conflicts(['model', 'causal']))
    .addOption(benchDeviceOption());
  addSharedOptions(command, ['threads', 'redis', 'keys', 'params', 'client']);
  return command.action(async (flags: Flags & ModelFlags & { layers?: number; causal?: boolean; peer?: LayerPeer }) => {
    const { model: name, layers, causal, peer } = flags;
    const model =
      name === undefined
        ? undefined
        : { name, requests: await recordModel(await chooseModel(flags), pluginSettings({}, context)) };
    const onStart = (calls: number): void => context.progress.expectCalls(calls);
    const report = await benchLlama128(softmaxOptions(flags, context), { layers, causal, peer, model, onStart });
    await print(report, describeLlama128, flags, context);
  });
}

function registerModel(bench: Command, context: CommandContext): Command {
  const command = bench
    .command('model')
    .description('a prompt and further tokens through a wholly encrypted model, or texts through an encoder')
    .option('--model <id|dir>', 'a Hugging Face model id or a local folder (default: the embedded demo model)')
    .option('--prompt-tokens <n>', 'the length of the prompt', integerParser('--prompt-tokens', 1), 32)
    .option('--public-tokens <n>', 'how many of its tokens to declare public', integerParser('--public-tokens', 1))
    .option('--further-tokens <n>', 'how many tokens follow it', integerParser('--further-tokens', 1), 3)
    .option('--texts <n>', 'for an encoder, how many prompts run together (default: 1)', integerParser('--texts', 1));
  addSharedOptions(command.addOption(benchDeviceOption()), ['threads', 'redis', 'keys', 'params', 'client']);
  return command.action(async (flags: Flags & ModelWorkload) =>
    print(await benchModel(softmaxOptions(flags, context), flags), describeModel, flags, context),
  );
}

function parseCounts(text: string): number[] {
  const counts = text.split(',').map(Number);
  if (counts.every((count) => CIPHERTEXT_COUNTS.includes(count))) return counts;
  throw badArgument('--ciphertexts', `some of ${CIPHERTEXT_COUNTS.join(',')}`, text);
}

const announce =
  ({ progress }: CommandContext) =>
  (what: string): void =>
    progress.report({ status: 'waiting', message: `timing ${what}` });

function registerPaper(bench: Command, context: CommandContext): Command {
  const command = bench
    .command('paper')
    .description("the paper's tables, for versions A and B and for HETAL")
    .option('--ciphertexts <list>', 'measure only these numbers of ciphertexts, as in 1,64', parseCounts)
    .option('--plot <file>', 'write both tables as an SVG');
  addSharedOptions(command, ['threads', 'keys', 'params']);
  return command.action(async (flags: Flags & { ciphertexts?: number[]; plot?: string }) => {
    await checkOutput(flags.plot);
    // HETAL runs on the CPU, so the others do too.
    const options = softmaxOptions({ threads: 1, ...flags, device: 'cpu' }, context);
    const report = await benchPaper(options, { ciphertexts: flags.ciphertexts, onStep: announce(context) });
    await print(report, describePaper, flags, context);
    if (flags.plot !== undefined) await writeOutput(flags.plot, [plotPaper(report)]);
  });
}

function registerKernels(bench: Command, context: CommandContext): Command {
  const command = bench
    .command('kernels')
    .description('the NTT, a key switch and a bootstrap on each CPU path, or on a GPU')
    .addOption(new Option('--peer <names...>', 'also time the bootstrap of other libraries').choices(BOOTSTRAP_PEERS));
  addSharedOptions(command.addOption(benchDeviceOption()), ['threads', 'params']);
  return command.action(async (flags: Flags & { peer?: BootstrapPeer[] }) => {
    const report = await benchKernels({
      ...flags,
      peers: flags.peer,
      signal: context.signal,
      onStep: announce(context),
    });
    await print(report, describeKernels, flags, context);
  });
}
