import type { Command } from 'commander';
import { calibrateOn } from '../../plugin/softmax/load.js';
import { builtInProbes, textProbes } from '../../plugin/softmax/probes.js';
import { formatProfile } from '../../plugin/softmax/profile.js';
import { addCommand, type CommandContext } from '../command.js';
import type { ModelFlags } from '../../plugin/import-host.js';
import { chooseModel } from '../../plugin/softmax/choose-model.js';
import { addModelOptions, pluginSettings } from '../model-flags.js';
import { readSample } from '../../support/text-file.js';
import { checkOutput, writeOutput } from '../../support/output-file.js';

interface Flags extends ModelFlags {
  readonly builtIn?: boolean;
  readonly out?: string;
}

export function registerCalibrate(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'calibrate', "write a profile of public ranges for a model's softmaxes", [
    'calibrate --model ./my-model samples.txt --out profile.json',
  ]).argument('[text-file]', 'text that may be public, with a blank line between samples (default: built-in text)');
  addModelOptions(command)
    .option('--built-in', 'cover the built-in text as well as the file, for wider and safer ranges')
    .option('--out <file>', 'write the profile there instead of to standard output')
    .action((file: string | undefined, flags: Flags) => runCalibrate(file, flags, context));
}

async function runCalibrate(file: string | undefined, flags: Flags, context: CommandContext): Promise<void> {
  await checkOutput(flags.out);
  const text = file === undefined ? undefined : await readSample(file, context.signal);
  const { tokenizer, loadSplit } = await chooseModel(flags);
  const split = await loadSplit();
  try {
    const probes = [
      ...(text === undefined ? [] : textProbes(split.model, tokenizer, text)),
      ...(text === undefined || flags.builtIn ? builtInProbes(split.model, tokenizer) : []),
    ];
    const settings = { ...pluginSettings({}, context), roundsOutward: text !== undefined };
    const profile = await calibrateOn(split, probes, settings);
    context.progress.clear();
    await writeOutput(flags.out, [formatProfile(profile)], context.signal);
  } finally {
    await split.model.dispose();
  }
}
