import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { loadJob } from '../../attention/softmax/job-format.js';
import { circuitOfTask } from '../../attention/softmax/programs.js';
import { dryRunJob } from '../../jobs/dry-run.js';
import { offerAllKeys, offerKeys } from '../../jobs/offer-keys.js';
import type { JobProgress } from '../../jobs/worker.js';
import { checkOwner } from '../../he/formats/owner.js';
import { KeyFolder } from '../../he/keys/key-folder.js';
import { keyName, type KeyId } from '../../he/keys/key-id.js';
import { paramsNamed } from '../../he/params.js';
import { openWorker } from '../../service.js';
import { warnIfInsecure } from '../../support/progress.js';
import { addCommand, type CommandContext } from '../command.js';
import { readTable, saveHead, type EncryptedTable } from '../encrypted-table.js';
import { withKeyring } from '../keyring.js';
import { addSharedOptions, softmaxOptions, type SharedFlags } from '../options.js';
import { checkOutput, writeOutput } from '../../support/output-file.js';

interface Flags extends SharedFlags {
  readonly out: string;
}

export function registerEval(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'eval', 'compute the softmax of an encrypted file, without the secret key', [
    'eval scores.enc --keys worker --out probabilities.enc',
  ])
    .argument('<file>', 'a file from `encrypt`')
    .requiredOption('--out <file>', 'the file for `decrypt`');
  addSharedOptions(command, ['keys', 'params', 'device', 'threads', 'redis', 'timeout']).action(
    async (file: string, flags: Flags) => {
      await checkOutput(flags.out);
      await readTable(file, 'encrypted scores', context.signal, (table) => evaluate(table, flags, context));
    },
  );
}

async function evaluate({ head, parts }: EncryptedTable, flags: Flags, context: CommandContext): Promise<void> {
  const { owner } = head;
  const folder = new KeyFolder(paramsNamed(flags.params ?? owner.params.name), flags.keys);
  checkOwner('file', owner, await folder.owner());
  warnIfInsecure(owner.params, context.progress.report);
  const options = softmaxOptions({ ...flags, params: owner.params.name }, context);
  const { signal } = options;
  const worker = await openWorker(options);
  const onProgress = (progress: JobProgress): void => context.progress.report({ ...progress, status: 'softmax' });
  // Another release, or someone with the public key alone, may have made the file.
  const hasSecret = existsSync(folder.secretPath);
  async function makeLackingKeys(ids: readonly KeyId[]): Promise<void> {
    if (ids.every((id) => folder.digest(folder.evaluationPath(owner, keyName(id))))) return;
    const opening = { keys: flags.keys, params: owner.params.name, threads: options.threads };
    await withKeyring(opening, 'decrypt', context, (keyring, watch) => keyring.addKeys(ids, watch));
  }
  async function* containers(): AsyncGenerator<Uint8Array> {
    yield saveHead('encrypted probabilities', head);
    for await (const [job, bytes] of parts(loadJob)) {
      // A worker in this process finds the keys that it needs by a dry run of its own.
      const listsKeys = hasSecret || options.redis !== undefined;
      const keys = listsKeys ? dryRunJob(circuitOfTask(job), job).keys : undefined;
      if (keys && hasSecret) await makeLackingKeys(keys);
      const offer = keys ? offerKeys(folder, owner, keys) : offerAllKeys(folder, owner);
      yield worker.evaluate({ job: bytes, ...offer, onProgress, signal });
    }
  }
  context.progress.expectCalls(head.parts);
  await writeOutput(flags.out, containers(), context.signal).finally(() => worker.close());
}
