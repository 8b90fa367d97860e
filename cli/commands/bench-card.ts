import { appendFileSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { benchCard, CARD_SECONDS, describeResult, type CardOptions } from '../../bench/card/card.js';
import { STEPS } from '../../bench/card/steps.js';
import { CiphermaxError } from '../../support/errors.js';
import { checkOutput } from '../../support/output-file.js';
import type { CommandContext } from '../command.js';
import { addSharedOptions, benchDeviceOption, integerParser } from '../options.js';

interface Flags extends CardOptions {
  readonly out?: string;
  readonly json?: boolean;
}

const DAY = 24 * 3600;

export function registerCard(bench: Command, { signal }: CommandContext): Command {
  const command = bench
    .command('card')
    .description('check and time each GPU back end, from its kernels to the tokens of a model')
    .addOption(new Option('--steps <names...>', 'run only these').choices(STEPS))
    .option('--seconds <n>', 'stop after this long', integerParser('--seconds', 1, DAY), CARD_SECONDS)
    .option('--out <file>', 'also append each result to this file, as a line of JSON')
    .addOption(benchDeviceOption());
  addSharedOptions(command, ['threads', 'params']);
  return command.action(async (flags: Flags) => {
    await checkOutput(flags.out);
    const file = flags.out === '-' ? undefined : flags.out;
    let failures = 0;
    await benchCard({ ...flags, signal }, (result) => {
      const line = `${JSON.stringify(result)}\n`;
      if (file !== undefined) appendFileSync(file, line);
      process.stdout.write(flags.json || flags.out === '-' ? line : describeResult(result));
      if (result.failed) failures++;
    });
    if (failures > 0)
      throw new CiphermaxError('DEVICE_FAILED', 'Not every step ended well. The results marked as failed say why.');
  });
}
