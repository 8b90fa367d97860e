import { randomUUID } from 'node:crypto';
import type { Command } from 'commander';
import { encryptPart } from '../../attention/service/client.js';
import { keysOfParts, targetsOf } from '../../attention/service/needs.js';
import { accuracyWarning, partsOf } from '../../attention/service/request.js';
import type { KeyringOptions } from '../../he/keys/keyring.js';
import { paramsNamed } from '../../he/params.js';
import { addCommand, type CommandContext } from '../command.js';
import { saveHead, tagOf } from '../encrypted-table.js';
import { withKeyring } from '../keyring.js';
import { addSharedOptions } from '../options.js';
import { checkOutput, writeOutput } from '../../support/output-file.js';
import { addReadOptions, type ReadFlags } from '../scores/flags.js';
import { loadScores } from '../scores/read.js';
import { addCircuitOptions, levelsLeftOption, type CircuitFlags } from '../shape.js';

interface Flags extends KeyringOptions, CircuitFlags, ReadFlags {
  readonly levelsLeft?: number;
  readonly out: string;
}

export function registerEncrypt(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'encrypt', 'encrypt a file of scores, with the secret key or the public one', [
    'encrypt scores.csv --range=-128,0 --keys client --out scores.enc',
  ]).argument('<file>', 'rows of scores, as for `softmax`');
  addCircuitOptions(command).addOption(levelsLeftOption()).requiredOption('--out <file>', 'the file for `eval`');
  addReadOptions(command);
  addSharedOptions(command, ['keys', 'params', 'client', 'threads']).action((file: string, flags: Flags) =>
    runEncrypt(file, flags, context),
  );
}

async function runEncrypt(file: string, flags: Flags, context: CommandContext): Promise<void> {
  const { range, algorithm, bits, levelsLeft, out } = flags;
  const { signal, progress } = context;
  await checkOutput(out);
  const table = await loadScores(file, { ...flags, signal, warn: progress.warn });
  const request = { ...table, range, algorithm, bits, levelsLeft, signal };
  const params = paramsNamed(flags.params);
  const parts = await partsOf(params, request);
  const warning = accuracyWarning(request, parts);
  if (warning) progress.warn(warning);

  await withKeyring(flags, 'encrypt', context, async (keyring, watch) => {
    if (keyring.hasSecret) await keyring.addKeys(keysOfParts(params, parts), watch);
    else progress.print(`Encrypting with the public key whose SHA-256 is ${await keyring.folder.publicDigest()}.`);
    const targets = targetsOf(params, parts);
    const head = { ...table, owner: keyring.owner, id: randomUUID(), parts: parts.length, bits, targets };
    async function* containers(): AsyncGenerator<Uint8Array> {
      yield saveHead('encrypted scores', head);
      for (const [index, part] of parts.entries()) yield encryptPart(keyring, request, part, tagOf(head, index));
    }
    await writeOutput(out, containers(), signal);
  });
}
