import type { Command } from 'commander';
import { decryptRows, type Expectation } from '../../attention/service/client.js';
import { plausibleTargets } from '../../attention/service/results.js';
import { loadResult } from '../../attention/softmax/job-format.js';
import { damaged } from '../../he/formats/container.js';
import { checkOwner } from '../../he/formats/owner.js';
import { DEFAULT_GRID_BITS, GUARD_BITS } from '../../he/grid.js';
import type { Keyring, KeyringOptions } from '../../he/keys/keyring.js';
import { addCommand, type CommandContext } from '../command.js';
import { readTable, type EncryptedTable } from '../encrypted-table.js';
import { withKeyring } from '../keyring.js';
import { addSharedOptions, bitsOption } from '../options.js';
import { checkOutput } from '../../support/output-file.js';
import { writeRows } from '../scores/write.js';

interface Flags extends KeyringOptions {
  readonly out?: string;
  readonly bits?: number;
}

export function registerDecrypt(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'decrypt', 'decrypt a file from `eval` into a JSON array of rows', [
    'decrypt probabilities.enc --keys client',
  ])
    .argument('<file>', 'a file from `eval`')
    .addOption(bitsOption())
    .option('--out <file>', 'write there instead of to standard output');
  addSharedOptions(command, ['keys', 'params', 'client', 'threads']).action(async (file: string, flags: Flags) => {
    const { signal } = context;
    await checkOutput(flags.out);
    await readTable(file, 'encrypted probabilities', signal, async (table) => {
      const options = { ...flags, params: flags.params ?? table.head.owner.params.name };
      const bits = flags.bits ?? table.head.bits;
      // The worker writes this file, so the user should know when it asks for finer values.
      if (flags.bits === undefined && bits !== undefined && bits + GUARD_BITS > DEFAULT_GRID_BITS) {
        context.progress.print(`The file asks for ${bits} bits, so it is rounded more finely. --bits overrules that.`);
      }
      const values = await withKeyring(options, 'decrypt', context, (keyring) =>
        decryptTable(keyring, table, { bits, signal }),
      );
      await writeRows(flags.out, values, table.head, signal);
    });
  });
}

async function decryptTable(
  keyring: Keyring,
  { head, parts }: EncryptedTable,
  expected: Expectation,
): Promise<Float64Array> {
  checkOwner('file', head.owner, keyring.owner);
  const values = new Float64Array(head.rows * head.dim);
  const misfit = damaged('file', `its parts are not ${head.rows} rows of ${head.dim}`);
  const targets = head.targets && plausibleTargets(head.owner.params, head.targets);
  let row = 0;
  for await (const [result] of parts(loadResult)) {
    if (result.layout.dim !== head.dim || row + result.layout.rows > head.rows) throw misfit;
    values.set(await decryptRows(keyring, result, { ...expected, targets }), row * head.dim);
    row += result.layout.rows;
  }
  if (row < head.rows) throw misfit;
  return values;
}
