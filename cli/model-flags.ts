// The flags that the model commands share.
import { type Command, Option } from 'commander';
import type { Range } from '../attention/softmax/range.js';
import { checkOptions, type SoftmaxSettings } from '../plugin/softmax/options.js';
import type { CommandContext } from './command.js';
import { HOST_PACKAGES } from '../plugin/import-host.js';
import { parseRange } from './options.js';

/** The values of the flags that `addRangeOptions` adds. */
export interface RangeFlags {
  readonly profile?: string;
  readonly range?: Range;
  readonly widen?: boolean;
}

export function addModelOptions(
  command: Command,
  description = 'a Hugging Face model id or a local folder (default: the embedded demo model)',
): Command {
  const dtype = new Option('--dtype <name>', "which of the model's ONNX files to load");
  const host = new Option('--host <name>', 'the transformers.js package to use (default: the first one installed)');
  return command
    .option('--model <id|dir>', description)
    .addOption(dtype.choices(['fp32', 'fp16', 'q8', 'int8', 'uint8', 'q4', 'q4f16', 'bnb4']).default('fp32'))
    .addOption(host.choices(Object.keys(HOST_PACKAGES)));
}

export function addRangeOptions(command: Command): Command {
  const range = new Option('--range <lo,hi>', 'one public range for every softmax, as in --range=-64,64');
  return command
    .addOption(range.argParser(parseRange).conflicts('profile'))
    .option('--profile <file>', 'ranges from `ciphermax calibrate`, in place of the built-in calibration')
    .option('--widen', 'widen a range that a score has left instead of failing; the worker can see that');
}

export function addChatOption(command: Command): Command {
  return command.option('--chat', "put the prompt in the model's chat template, and give its reply");
}

export function pluginSettings(
  { profile, range, widen }: RangeFlags,
  { progress, signal }: CommandContext,
): SoftmaxSettings {
  return checkOptions({ profile, range, onOutOfRange: widen ? 'widen' : 'error', onProgress: progress.report, signal });
}
