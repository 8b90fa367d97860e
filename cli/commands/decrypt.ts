import type { Command } from 'commander';
import { decryptRows } from '../../attention/service/client.js';
import { loadResult } from '../../attention/softmax/job-format.js';
import { damaged } from '../../he/formats/container.js';
import { checkOwner } from '../../he/formats/owner.js';
import type { Keyring, KeyringOptions } from '../../he/keys/keyring.js';
import { addCommand, type CommandContext } from '../command.js';
import { readTable, type EncryptedTable } from '../encrypted-table.js';
import { withKeyring } from '../keyring.js';
import { addSharedOptions } from '../options.js';
import { checkOutput } from '../../support/output-file.js';
import { writeRows } from '../scores/write.js';

interface Flags extends KeyringOptions {
  readonly out?: string;
}

export function registerDecrypt(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'decrypt', 'decrypt a file from `eval` into a JSON array of rows', [
    'decrypt probabilities.enc --keys client',
  ])
    .argument('<file>', 'a file from `eval`')
    .option('--out <file>', 'write there instead of to standard output');
  addSharedOptions(command, ['keys', 'params', 'client', 'threads']).action(async (file: string, flags: Flags) => {
    const { signal } = context;
    await checkOutput(flags.out);
    await readTable(file, 'encrypted probabilities', signal, async (table) => {
      const options = { ...flags, params: flags.params ?? table.head.owner.params.name };
      const values = await withKeyring(options, 'decrypt', context, (keyring) => decryptTable(keyring, table, signal));
      await writeRows(flags.out, values, table.head, signal);
    });
  });
}

async function decryptTable(
  keyring: Keyring,
  { head, parts }: EncryptedTable,
  signal: AbortSignal,
): Promise<Float64Array> {
  checkOwner('file', head.owner, keyring.owner);
  const values = new Float64Array(head.rows * head.dim);
  const misfit = damaged('file', `its parts are not ${head.rows} rows of ${head.dim}`);
  let row = 0;
  for await (const [result] of parts(loadResult)) {
    if (result.layout.dim !== head.dim || row + result.layout.rows > head.rows) throw misfit;
    values.set(await decryptRows(keyring, result, signal), row * head.dim);
    row += result.layout.rows;
  }
  if (row < head.rows) throw misfit;
  return values;
}
