// A command line with one command for each way of ending, which frame.test.ts runs as a process.
import { once } from 'node:events';
import { addCommand } from '../../cli/command.js';
import { addSharedOptions, rangeOption, softmaxOptions } from '../../cli/options.js';
import { runCommandLine } from '../../cli/run.js';
import { CiphermaxError } from '../../support/errors.js';

await runCommandLine([
  (program, context) => {
    const add = (usage) => addCommand(program, usage, 'a sample', [`${usage} --sample`]);
    addSharedOptions(add('echo').addOption(rangeOption())).action((flags) => {
      console.log(JSON.stringify({ ...softmaxOptions(flags, context), signal: undefined, range: flags.range }));
    });
    add('throw <code>').action((code) => {
      throw code === 'fault' ? new TypeError('A fault.') : new CiphermaxError(code, 'Mend it.');
    });
    add('flood').action(async () => {
      for (let i = 0; i < 1000; i++)
        if (!process.stdout.write('x'.repeat(1 << 16))) await once(process.stdout, 'drain');
    });
    add('wait <manner>').action(async (manner) => {
      context.setGracePeriod(manner === 'deaf' ? 0.1 : 60);
      setTimeout(() => process.exit(99), 60_000);
      console.log('ready');
      await (manner === 'deaf' ? new Promise(() => {}) : once(context.signal, 'abort'));
      console.log('cleaned up');
      context.signal.throwIfAborted();
    });
  },
]);
