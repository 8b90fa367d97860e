import { existsSync, readdirSync } from 'node:fs';
import { basename } from 'node:path';
import { type Command, Option } from 'commander';
import { loadJob } from '../../attention/softmax/job-format.js';
import { circuitOfTask } from '../../attention/softmax/programs.js';
import { dryRunJob } from '../../jobs/dry-run.js';
import { CiphermaxError } from '../../support/errors.js';
import { checkOwner } from '../../he/formats/owner.js';
import { KeyFolder } from '../../he/keys/key-folder.js';
import type { Keyring, KeyringOptions } from '../../he/keys/keyring.js';
import { ownerOfPublicKey } from '../../he/keys/public-keys.js';
import { paramsNamed } from '../../he/params.js';
import { addCommand, type CommandContext } from '../command.js';
import { readTable } from '../encrypted-table.js';
import { withKeyring } from '../keyring.js';
import { addSharedOptions } from '../options.js';
import { writeOutput } from '../../support/output-file.js';
import { addShapeOptions, keysOfShape, type ShapeFlags } from '../shape.js';

interface Flags extends KeyringOptions, Partial<ShapeFlags> {
  readonly job?: string;
  readonly public?: string;
}

export function registerKeygen(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'keygen', 'make a key set, or add the evaluation keys that a shape lacks', [
    'keygen --keys client --rows 4096 --dim 128 --range=-128,0 --public worker',
    'keygen --keys client --job scores.enc --public worker',
  ]);
  const job = new Option('--job <file>', 'make the keys for a file from `encrypt`, in place of a shape');
  addShapeOptions(command, false)
    .addOption(job.conflicts(['rows', 'dim', 'range']))
    .option('--public <dir>', 'copy all keys but the secret one to this folder, for `eval` and `encrypt`');
  addSharedOptions(command, ['keys', 'params', 'client', 'threads']).action(async (flags: Flags) => {
    const report = await (flags.job === undefined
      ? keysForShape(flags, context)
      : keysForJob(flags.job, flags, context));
    context.progress.clear();
    await writeOutput(undefined, [report]);
  });
}

async function keysForShape(flags: Flags, context: CommandContext): Promise<string> {
  const given = [flags.rows, flags.dim, flags.range].filter((flag) => flag !== undefined).length;
  if (given % 3 !== 0) throw new CiphermaxError('BAD_ARGUMENT', 'A shape takes all of --rows, --dim and --range.');
  const params = paramsNamed(flags.params);
  const ids = given > 0 ? await keysOfShape(params, { ...(flags as ShapeFlags), signal: context.signal }) : [];
  return withKeyring(flags, 'create', context, async (keyring, watch) =>
    finish(keyring, await keyring.addKeys(ids, watch), flags, context),
  );
}

function keysForJob(path: string, flags: Flags, context: CommandContext): Promise<string> {
  return readTable(path, 'encrypted scores', context.signal, ({ head, parts }) =>
    withKeyring(
      { ...flags, params: flags.params ?? head.owner.params.name },
      'decrypt',
      context,
      async (keyring, watch) => {
        checkOwner('file', head.owner, keyring.owner);
        await keyring.checkPublicKey();
        let added = 0;
        for await (const [job] of parts(loadJob))
          added += await keyring.addKeys(dryRunJob(circuitOfTask(job), job).keys, watch);
        return finish(keyring, added, flags, context);
      },
    ),
  );
}

async function finish(keyring: Keyring, added: number, flags: Flags, context: CommandContext): Promise<string> {
  const { owner, folder } = keyring;
  const lines = [`The key set ${owner.keyFingerprint} is in ${folder.path}, with ${added} new evaluation keys.`];
  if (flags.public !== undefined) {
    const target = new KeyFolder(owner.params, flags.public);
    await copyPublicKeys(keyring, target, context);
    lines.push(`Its public keys are in ${target.path}.`);
  }
  lines.push(`The SHA-256 of its public.key is ${await folder.publicDigest()}.`);
  return `${lines.join('\n')}\n`;
}

/** Contents are compared, since anyone can give a file the right name and header. */
async function copyPublicKeys({ owner, folder }: Keyring, target: KeyFolder, context: CommandContext): Promise<void> {
  if (existsSync(target.secretPath)) {
    throw new CiphermaxError('BAD_ARGUMENT', `${target.path} holds a secret key. Give --public a folder of its own.`);
  }
  if (existsSync(target.publicPath))
    checkOwner('--public folder', await target.load(target.publicPath, ownerOfPublicKey), owner);
  const copy = async (from: string, to: string): Promise<boolean> => {
    context.signal.throwIfAborted();
    return target.mirror(to, await folder.load(from, (bytes) => bytes));
  };
  const wasSwapped = await copy(folder.publicPath, target.publicPath);
  if (wasSwapped) {
    context.progress.warn(
      `${target.publicPath} differed from yours, and has been replaced. Unless you made your public key again, ` +
        'someone swapped it, and may be able to read what was encrypted with it.',
    );
  }
  const files = existsSync(folder.evaluationPath(owner)) ? readdirSync(folder.evaluationPath(owner)) : [];
  let replaced = 0;
  for (const name of files.filter((file) => file.endsWith('.key')).map((file) => basename(file, '.key'))) {
    const differed = await copy(folder.evaluationPath(owner, name), target.evaluationPath(owner, name));
    if (differed) replaced++;
  }
  if (replaced > 0) context.progress.print(`Replaced ${replaced} evaluation keys that differed in ${target.path}.`);
}
