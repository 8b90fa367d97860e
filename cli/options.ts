import { type Command, Option } from 'commander';
import type { SoftmaxOptions } from '../attention/service/service.js';
import type { Range } from '../attention/softmax/range.js';
import { DEVICE_NAMES, idleDevice, isIdle, parseDeviceName } from '../he/ring/device-names.js';
import { paramsNamed } from '../he/params.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import type { CommandContext } from './command.js';

/** The values of the flags that `addSharedOptions` adds. */
export type SharedFlags = Omit<SoftmaxOptions, 'onProgress' | 'signal'> & { readonly timeout?: number };

const MAX_THREADS = 1024;
/** About the longest that a timer runs. */
const MAX_TIMEOUT_SECONDS = 2_000_000;
const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;

const SHARED_OPTIONS: Record<keyof SharedFlags, () => Option> = {
  redis: () => new Option('--redis <url>', 'the Redis server that holds the job queue').argParser(parseRedisUrl),
  mergeWait: () =>
    new Option('--merge-wait <ms>', 'how long a call waits for others to share its job (default: 20)').argParser(
      integerParser('--merge-wait', 0, 60_000),
    ),
  timeout: () =>
    new Option('--timeout <seconds>', 'give up after this long').argParser(
      integerParser('--timeout', 1, MAX_TIMEOUT_SECONDS),
    ),
  device: () => new Option('--device <name>', `${DEVICE_NAMES}; auto by default`).argParser(parseDevice),
  threads: () =>
    new Option('--threads <n>', 'how many CPU threads to use').argParser(integerParser('--threads', 1, MAX_THREADS)),
  keys: () => new Option('--keys <dir>', "the folder that keeps the keys (default: the user's data folder)"),
  client: () =>
    new Option('--client <name>', 'the library that holds the secret key, native by default').choices([
      'native',
      'seal',
    ]),
  simulate: () => new Option('--simulate', 'run the circuit on floats with injected noise; nothing is encrypted'),
  params: () =>
    new Option('--params <name>', 'the CKKS parameters: n16, the default, or insecure-n12, a toy for tests').argParser(
      (name) => paramsNamed(name).name,
    ),
};

/** Adds the shared flags, or only those named. A flag that is not given stays undefined, so the library decides. */
export function addSharedOptions(
  command: Command,
  names: readonly (keyof SharedFlags)[] = Object.keys(SHARED_OPTIONS) as (keyof SharedFlags)[],
): Command {
  for (const name of names) command.addOption(SHARED_OPTIONS[name]().helpGroup('Shared options:'));
  return command;
}

/** The library's options for these flags, tied to the progress display, to Ctrl-C and to `--timeout`. */
export function softmaxOptions(flags: SharedFlags, context: CommandContext): SoftmaxOptions {
  const { redis, mergeWait, timeout, device, threads, keys, client, simulate, params } = flags;
  const onProgress = context.progress.report;
  const signal = timeout ? withDeadline(context.signal, timeout, redis !== undefined) : context.signal;
  return { redis, mergeWait, device, threads, keys, client, simulate, params, onProgress, signal };
}

function withDeadline(signal: AbortSignal, seconds: number, queued: boolean): AbortSignal {
  const deadline = new AbortController();
  const remedy = queued ? 'Raise --timeout, or check the workers with `ciphermax status`' : 'Raise --timeout';
  const reason = new CiphermaxError('TIMED_OUT', `Gave up after ${seconds} s. ${remedy}.`);
  setTimeout(() => deadline.abort(reason), seconds * 1000).unref();
  return AbortSignal.any([signal, deadline.signal]);
}

/** The token is no flag, since other users of the machine can read a command line. */
export function serverOption(description = 'a gateway that runs the whole model'): Option {
  return new Option('--server <url>', `${description}; its token comes from CIPHERMAX_TOKEN`);
}

export function requiredRedisOption(): Option {
  return SHARED_OPTIONS.redis().makeOptionMandatory();
}

/** `--range`, mandatory, as a `Range`. */
export function rangeOption(): Option {
  return new Option('--range <lo,hi>', 'public bounds on the scores, as in --range=-128,0')
    .argParser(parseRange)
    .makeOptionMandatory();
}

export function algorithmOption(): Option {
  return new Option('--algorithm <name>', "the paper's version A or B, or the planner's choice")
    .choices(['auto', 'a', 'b'])
    .default('auto');
}

export function bitsOption(): Option {
  return new Option('--bits <n>', 'the accuracy wanted on the worst value, in bits').argParser(
    integerParser('--bits', 1, 52),
  );
}

/** An argument parser for commander that takes whole numbers from `min` to `max`. */
export function integerParser(flag: string, min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  const bounds = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return (text) => {
    const value = /^[+-]?\d+$/.test(text) ? Number(text) : NaN;
    if (!(value >= min && value <= max)) throw badArgument(flag, `a whole number ${bounds}`, text);
    return value;
  };
}

export function parseRange(text: string): Range {
  const bounds = text.split(',').map((part) => part.trim().replace('−', '-'));
  const [low, high] = bounds.map((bound) => (DECIMAL.test(bound) ? Number(bound) : NaN));
  if (bounds.length !== 2 || !Number.isFinite(low) || !Number.isFinite(high)) {
    throw badArgument('--range', 'two finite numbers with a comma between them, as in --range=-128,0', text);
  }
  if (low >= high) throw badArgument('--range', 'a low bound and then a higher one, as in --range=-128,0', text);
  return [low, high];
}

function parseDevice(text: string): string {
  parseDeviceName(isIdle(text) ? 'idle' : text, '--device');
  return text;
}

/** `--device` for benchmarks, which also take a card that computes nothing. */
export function benchDeviceOption(): Option {
  const help = `${DEVICE_NAMES}; or idle, a card that computes nothing, of 80 GB or as in idle:24GB`;
  return new Option('--device <name>', help).argParser((text) => {
    const idle = /^idle(?::(\d+(?:\.\d+)?)GB)?$/i.exec(text);
    if (!idle) return parseDevice(text);
    return idle[1] === undefined ? idleDevice() : idleDevice(1e9 * Number(idle[1]));
  });
}

function parseRedisUrl(text: string): string {
  if (/^rediss?:\/\//.test(text) && URL.canParse(text)) return text;
  // The value can hold a password, so it is not shown.
  throw new CiphermaxError('BAD_ARGUMENT', 'Expected --redis to be a URL such as redis://localhost:6379.');
}
