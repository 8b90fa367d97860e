import { existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { defaultKeyRoot, KeyFolder } from '../../he/keys/key-folder.js';
import { Keyring } from '../../he/keys/keyring.js';
import { formatBytes } from '../../support/memory.js';
import { PARAMS_NAMES, paramsNamed } from '../../he/params.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions } from '../options.js';
import { writeOutput } from '../../support/output-file.js';
import { formatTable } from '../../support/table-text.js';

interface Flags {
  readonly keys?: string;
  readonly params?: string;
  readonly clear?: boolean;
  readonly clearSecret?: boolean;
}

export function registerKeys(program: Command, { progress }: CommandContext): void {
  const command = addCommand(program, 'keys', 'list the key cache, or clear it', ['keys', 'keys --clear'])
    .option('--clear', 'delete the evaluation keys, which are made again as they are needed')
    .option('--clear-secret', 'delete the secret key too; nothing encrypted under it can be read again');
  addSharedOptions(command, ['keys', 'params']).action(async (flags: Flags) => {
    const folders = (flags.params ? [flags.params] : PARAMS_NAMES).map(
      (name) => new KeyFolder(paramsNamed(name), flags.keys),
    );
    for (const folder of flags.clear || flags.clearSecret ? folders : []) {
      const files = [...evaluationFiles(folder), ...(flags.clearSecret ? [folder.publicPath, folder.secretPath] : [])];
      const present = files.filter((file) => existsSync(file));
      if (present.length > 0) progress.print(`Deleting ${formatBytes(sizeOf(present))} of keys from ${folder.path}.`);
      for (const file of present) rmSync(file);
    }
    const filled = folders.filter(({ publicPath }) => existsSync(publicPath));
    const rows = await Promise.all(filled.map(describe));
    const digests: string[] = [];
    for (const folder of filled) digests.push(await describePublicKey(folder, flags));
    const heading = ['params', 'key set', 'secret key', 'evaluation keys', 'size', 'folder'];
    const empty = `There are no keys in ${flags.keys ?? defaultKeyRoot()}.\n`;
    await writeOutput(undefined, rows.length > 0 ? [formatTable([heading, ...rows]), '\n', ...digests] : [empty]);
  });
}

const sizeOf = (files: readonly string[]): number => files.reduce((bytes, file) => bytes + statSync(file).size, 0);

/** Only names that we write, so that a mistaken --keys deletes nothing else. */
function evaluationFiles(folder: KeyFolder): string[] {
  const root = join(folder.path, 'evaluation');
  const names = existsSync(root) ? readdirSync(root, { recursive: true, encoding: 'utf8' }) : [];
  return names.filter((name) => /^[0-9a-f]{16}[/\\][\w.-]+\.(key|tmp)$/.test(name)).map((name) => join(root, name));
}

/** Beside a secret key, the digest is given only for a public key that belongs to it. */
async function describePublicKey(folder: KeyFolder, { keys }: Flags): Promise<string> {
  if (existsSync(folder.secretPath)) (await Keyring.open({ keys, params: folder.params.name }, 'encrypt')).close();
  return `The SHA-256 of ${folder.publicPath} is ${await folder.publicDigest()}.\n`;
}

async function describe(folder: KeyFolder): Promise<(string | number)[]> {
  const { keyFingerprint } = await folder.owner();
  const files = evaluationFiles(folder);
  const secret = existsSync(folder.secretPath) ? 'yes' : 'no';
  return [folder.params.name, keyFingerprint, secret, files.length, formatBytes(sizeOf(files)), folder.path];
}
